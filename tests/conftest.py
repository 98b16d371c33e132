import os

import pytest
from hypothesis import HealthCheck, settings

import mixedglm as mg

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def orthodont():
    return mg.datasets.load("orthodont")


@pytest.fixture
def sleepstudy():
    return mg.datasets.load("sleepstudy")


@pytest.fixture
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")
