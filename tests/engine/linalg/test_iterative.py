"""The iterative solver against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mixedglm.engine.linalg import krylov, links
from mixedglm.engine.linalg.cells import combinations
from mixedglm.engine.linalg.system import Factorization, Root
from mixedglm.engine.random import RandomDesign, TermMatrix

LEVELS, ROWS = (90, 60, 25), 900


def layout(effects):
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(ROWS), rng.normal(size=ROWS)])
    codes = [rng.permutation(np.arange(ROWS) % levels) for levels in LEVELS]
    terms = [TermMatrix(str(f), codes[f], LEVELS[f], columns[:q]) for f, q in enumerate(effects)]
    roots = [Root(np.linalg.qr(rng.normal(size=(q, q)))[0], rng.uniform(0.4, 1, q)) for q in effects]
    return RandomDesign(terms, ROWS), roots


def factorize(random, roots, probes, seed=0):
    return Factorization(random.arrangement.with_probes(probes, seed).solver, random.gram(), roots)


def dense(random, roots):
    """Z and Λ, with the effects of a factor one after another."""
    z = np.hstack([np.eye(t.levels)[t.codes] * column[:, None] for t in random.terms for column in t.columns])
    return z, block_diag(*(np.kron(root.matrix, np.eye(t.levels)) for root, t in zip(roots, random.terms)))


def dense_parts(random, roots):
    """log|M|, C, and each factor's sum over levels of Z'V⁻¹Z."""
    z, root = dense(random, roots)
    m = np.eye(len(root)) + root.T @ z.T @ z @ root
    precision = z.T @ np.linalg.solve(np.eye(ROWS) + z @ root @ root.T @ z.T, z)
    sums, start = [], 0
    for term in random.terms:
        q, stop = len(term.columns), start + len(term.columns) * term.levels
        sums.append(np.einsum("iljl->ij", precision[start:stop, start:stop].reshape(q, term.levels, q, -1)))
        start = stop
    return np.linalg.slogdet(m)[1], root @ np.linalg.solve(m, root.T), sums


SHAPES = [(1, 1), (2, 2), (1, 2, 1)]


@pytest.mark.parametrize("effects", SHAPES)
def test_solves(effects):
    random, roots = layout(effects)
    z, root = dense(random, roots)
    right = [np.random.default_rng(1).normal(size=(q, 3, levels)) for q, levels in zip(effects, LEVELS)]

    def flat(vectors):
        return np.vstack([part.transpose(0, 2, 1).reshape(-1, 3) for part in vectors])

    expected = np.linalg.solve(np.eye(len(root)) + root.T @ z.T @ z @ root, flat(right))
    assert_allclose(flat(factorize(random, roots, 8).solve(right)), expected, atol=1e-8)


@pytest.mark.parametrize("effects", SHAPES)
def test_a_probe_for_every_effect_is_exact(effects):
    random, roots = layout(effects)
    factor, (logdet, covariance, sums) = factorize(random, roots, 512), dense_parts(random, roots)
    assert factor.logdet == pytest.approx(logdet, abs=1e-8)
    for found, expected in zip(factor.precision_sums(), sums):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-5)
    starts = np.cumsum([0, *np.multiply(effects, LEVELS[: len(effects)])])
    first, second = np.arange(25), np.arange(25)[::-1]
    for f in range(len(effects)):
        for g in range(f + 1, len(effects)):
            expected = covariance[starts[f] + first, starts[g] + second]
            assert_allclose(factor.covariance_at(f, g, first, second)[0, 0], expected, atol=1e-7)


@pytest.mark.parametrize("effects", SHAPES)
def test_estimates_are_unbiased_and_their_errors_honest(effects):
    random, roots = layout(effects)
    logdet, _, sums = dense_parts(random, roots)
    misses, stated = [], []
    for seed in range(60):
        factor = factorize(random, roots, 8, seed)
        traces = [found[0, 0] - expected[0, 0] for found, expected in zip(factor.precision_sums(), sums)]
        misses.append([factor.logdet - logdet, *traces])
        stated.append([factor.logdet_error, *(np.linalg.norm(own[0, 0]) for own in factor.precision_deviations())])
    assert np.all(np.abs(np.mean(misses, 0)) < 4 * np.std(misses, 0) / np.sqrt(60))
    assert_allclose(np.sqrt(np.mean(np.square(np.divide(misses, stated)), 0)), 1, atol=0.4)


def test_signs_and_order_of_eigenvectors_do_not_matter():
    random, roots = layout((2, 2))
    turned = [Root(root.vectors[:, ::-1] * [1, -1], root.scales[::-1]) for root in roots]
    assert factorize(random, turned, 8).logdet == pytest.approx(factorize(random, roots, 8).logdet, abs=1e-8)


@pytest.mark.parametrize("factor", range(3))
def test_traces_stay_right_at_a_variance_of_zero(factor):
    random, roots = layout((1, 2, 1))
    roots[factor] = Root(roots[factor].vectors, roots[factor].scales * (np.arange(len(roots[factor].scales)) > 0))
    found = factorize(random, roots, 32)
    for total, deviations, expected in zip(
        found.precision_sums(), found.precision_deviations(), dense_parts(random, roots)[2]
    ):
        assert np.all(np.abs(total - expected) < 4 * np.linalg.norm(deviations, axis=-1) + 1e-3)
        assert_allclose(total.diagonal(), expected.diagonal(), rtol=0.02)


def test_long_products_equal_short_ones(monkeypatch):
    random, roots = layout((2, 2))
    expected = factorize(random, roots, 8).logdet
    monkeypatch.setattr(links, "_MANY_CELLS", 0)
    monkeypatch.setattr(links, "_RUN", 0)
    assert factorize(random, roots, 8).logdet == pytest.approx(expected, abs=1e-9)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        krylov.conjugate_gradients(lambda v: 2 * v, np.ones((3, 1)), 1e-9, 0)


def test_combinations_of_many_levels():
    first, second = np.random.default_rng(0).integers(300, size=(2, 2_000))
    codes, *levels = combinations(first, second, (300, 300))
    distinct, expected = np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)
    assert np.array_equal(np.column_stack(levels), distinct) and np.array_equal(codes, expected.ravel())
