"""Residual covariance: standard deviations from a model of the variance, times a correlation within blocks of rows."""

from mixedglm.covariance.residual.antedependence import Antedependence, HeterogeneousAntedependence
from mixedglm.covariance.residual.arma import Arma
from mixedglm.covariance.residual.base import Correlation
from mixedglm.covariance.residual.exchangeable import Exchangeable, HeterogeneousExchangeable
from mixedglm.covariance.residual.exponential import Exponential
from mixedglm.covariance.residual.gaussian import Gaussian
from mixedglm.covariance.residual.general import General
from mixedglm.covariance.residual.serial import ContinuousSerial, HeterogeneousSerial, Serial
from mixedglm.covariance.residual.spherical import Spherical
from mixedglm.covariance.residual.toeplitz import HeterogeneousToeplitz, Toeplitz
from mixedglm.covariance.residual.variance_functions import ConstantPower, Exponent, Power, VarianceFunction

CORRELATIONS: dict[str, type[Correlation]] = {
    "cs": Exchangeable,
    "csh": HeterogeneousExchangeable,
    "ar1": Serial,
    "ar1h": HeterogeneousSerial,
    "car1": ContinuousSerial,
    "toep": Toeplitz,
    "toeph": HeterogeneousToeplitz,
    "ad": Antedependence,
    "adh": HeterogeneousAntedependence,
    "us": General,
    "arma": Arma,
    "exp": Exponential,
    "gau": Gaussian,
    "spher": Spherical,
}
VARIANCE_FUNCTIONS: dict[str, type[VarianceFunction]] = {"power": Power, "exp": Exponent, "constpower": ConstantPower}
