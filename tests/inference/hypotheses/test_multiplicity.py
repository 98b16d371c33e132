"""The largest of correlated t statistics, against cases that have an exact form."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from mixedglm.inference.hypotheses.multiplicity import LargestT


def dunnett_tail(statistic, count, sides):
    """With a correlation of one half and known variance, the statistics are independent given the control."""

    def integrand(control):
        beyond = stats.norm.sf(np.sqrt(2) * statistic + np.array([control, -control])[:sides]).sum()
        return stats.norm.pdf(control) * -np.expm1(count * np.log1p(-min(beyond, 1 - 1e-16)))

    return integrate.quad(integrand, -12, 12, epsabs=0, points=[-4, 0, 4])[0]


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("count", [2, 5, 20])
def test_dunnett(count, sides):
    largest = LargestT((np.eye(count) + 1) / 2, sides)
    for statistic in (0.5, 2, 3, *[-1] * (sides == 1)):
        assert largest.tail(statistic, np.inf) == pytest.approx(dunnett_tail(statistic, count, sides), abs=1e-3)
    assert largest.tail(5, np.inf) == pytest.approx(dunnett_tail(5, count, sides), rel=0.03)
    assert dunnett_tail(largest.quantile(0.05, np.inf), count, sides) == pytest.approx(0.05, abs=5e-4)


@pytest.mark.parametrize("means, degrees", [(3, 4.5), (8, 30)])
def test_all_pairs_of_balanced_means_give_the_studentized_range(means, degrees):
    rows = np.array([a - b for a, b in itertools.combinations(np.eye(means), 2)])
    largest = LargestT(rows @ rows.T / 2, 2)
    assert largest.tail(3, degrees) == pytest.approx(stats.studentized_range.sf(3 * 2**0.5, means, degrees), abs=5e-4)
