"""Linear fits to the simulated panel that the tests of several folders share."""

from functools import cache
from unittest import mock

import dense
import numpy as np
import pandas as pd
from simulated import panel

import mixedglm as mg
from mixedglm.families import FAMILIES

D = panel()
NUMERIC_FAMILIES = {name: own for name, own in FAMILIES.items() if name not in ("ordinal", "multinomial")}


def lmm(right, data=D, reml=True, **options):
    return mg.lmm(f"y ~ {right}", data, **options).fit(reml=reml)


@cache
def crossed_fit():
    """A fit, its loadings in the order of `ranef`, and its V."""
    result = mg.lmm("y ~ x + (x|g) + (1|h)", D).fit()
    sd, sd_x, cor, sd_h, sigma = result.params[2:]
    g, h = (pd.get_dummies(D[name]).to_numpy(float) for name in "gh")
    z, prior = np.hstack([g, g * D[["x"]].to_numpy(), h]), np.zeros((54, 54))
    prior[:48, :48], prior[48:, 48:] = np.kron(dense.covariance([sd, sd_x], cor), np.eye(24)), sd_h**2 * np.eye(6)
    return result, z, prior, z @ prior @ z.T + sigma**2 * np.eye(len(D))


def sparse_columns():
    """A context in which the fixed effects of even the smallest model are held as sparse columns."""
    return mock.patch.multiple("mixedglm.formula.wide", FEWEST_COLUMNS=1, FEWEST_ENTRIES=1, ONE_IN=0)
