"""Residual covariance: standard deviations from a log-linear model, times a correlation within blocks of rows."""

from mixedglm.covariance.residual.base import Correlation
from mixedglm.covariance.residual.exchangeable import Exchangeable
from mixedglm.covariance.residual.general import General
from mixedglm.covariance.residual.serial import ContinuousSerial, Serial

CORRELATIONS: dict[str, type[Correlation]] = {
    "cs": Exchangeable,
    "ar1": Serial,
    "car1": ContinuousSerial,
    "us": General,
}
