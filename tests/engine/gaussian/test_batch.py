"""Replicates that are fitted together."""

import pytest
from common import lmm
from numpy.testing import assert_allclose


@pytest.mark.parametrize("right", ["x + (x|g)", "x + (x||site)", "x + (1|h)", "x"])
def test_batched_refits_equal_single_ones(right):
    result = lmm(right, weights="w")
    replicates = result.bootstrap(30, statistic=lambda fit: [fit.llf, *fit.model.endog], seed=1).params.to_numpy()
    assert_allclose(replicates[:, 0], [result.refit(row[1:]).llf for row in replicates], atol=1e-5)


def test_batched_refits_give_the_parameters_of_single_ones():
    result = lmm("x + (1|g)")
    replicates = result.bootstrap(5, statistic=lambda fit: [*fit.params, *fit.model.endog], seed=1).params.to_numpy()
    assert_allclose(replicates[:, :4], [result.refit(row[4:]).params for row in replicates], rtol=1e-4)
