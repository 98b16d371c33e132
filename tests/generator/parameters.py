"""Blocks of parameters: their names, and free coordinates of about unit size in which a search cannot go astray."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz


class Block(NamedTuple):
    names: list  # As in `params`. A "*" stands for a label that mixedglm may spell as it likes.
    values: Callable  # From free coordinates, with a row for each point.
    free: Callable  # The way back for one point, moved a little off any boundary so that a search can leave it.
    draw: Callable  # Plausible values, as the truth or as a start.


def coefficients(names, x, centre, spread):
    """`x` is in units of the linear predictor, whose rows lie about `spread` from `centre`."""
    q, r = np.linalg.qr(x / np.sqrt(len(x)))
    basis, middle = np.linalg.inv(r), q.T @ np.broadcast_to(centre, len(x)) / np.sqrt(len(x))
    return Block(
        names,
        lambda free: (middle + free) @ basis.T,
        lambda values: r @ np.where(np.isneginf(values), -5, values) - middle,
        lambda rng: basis @ (middle + spread * rng.normal(size=len(r)) / np.sqrt(len(r))),
    )


def deviations(names, typical, zero_chance):
    return Block(
        names,
        lambda free: typical * np.abs(free),
        lambda values: np.maximum(values / typical, 0.03),
        lambda rng: typical * rng.uniform(0.4, 1.2, len(names)) * (rng.random(len(names)) >= zero_chance),
    )


def positive(name, typical, may_vanish=False):
    def draw(rng):
        return typical * rng.uniform(0.6, 1.4, 1) * (not may_vanish or rng.random() > 0.15)

    if may_vanish:
        return Block([name], lambda free: typical * free**2, lambda v: np.sqrt(np.maximum(v / typical, 1e-3)), draw)
    return Block([name], lambda free: typical * np.exp(free), lambda v: np.log(np.maximum(v / typical, 1e-6)), draw)


def real(name, typical, usual):
    return Block(
        [name], lambda free: typical * free, lambda v: v / typical, lambda rng: typical * rng.uniform(*usual, 1)
    )


def joined(blocks):
    """Of blocks with one parameter each."""
    return Block(
        [block.names[0] for block in blocks],
        lambda free: np.hstack([block.values(free[:, [at]]) for at, block in enumerate(blocks)]),
        lambda values: np.concatenate([block.free(values[[at]]) for at, block in enumerate(blocks)]),
        lambda rng: np.concatenate([block.draw(rng) for block in blocks]),
    )


def between(names, lower, upper, usual):
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    return Block(
        names,
        lambda free: middle + half * np.sin(free),
        lambda values: np.arcsin(np.clip((values - middle) / half, -0.995, 0.995)),
        lambda rng: rng.uniform(*usual, len(names)),
    )


def symmetric(values, size):
    """Correlation matrices from their upper triangles, row by row."""
    matrix, (i, j) = np.ones((len(values), size, size)), np.triu_indices(size, 1)
    matrix[:, i, j] = matrix[:, j, i] = values
    return matrix


def correlations(names, size):
    """The rows of the Cholesky factor are points on a sphere, given by their angles."""
    i, j = np.triu_indices(size, 1)

    def values(free):
        angles = np.tile(np.eye(size) * np.pi / 2, (len(free), 1, 1))
        angles[:, j, i] = free
        root = np.sin(angles)
        root[:, :, 1:] *= np.cumprod(np.cos(angles), axis=2)[:, :, :-1]
        return (root @ root.transpose(0, 2, 1))[:, i, j]

    def free(values):
        root = np.linalg.cholesky(symmetric(0.995 * values[None], size)[0])
        return np.arcsin(root[j, i] / np.sqrt(1 - np.cumsum(root**2, axis=1) + root**2)[j, i])

    return Block(names, values, free, lambda rng: values(rng.uniform(-0.6, 0.9, (1, len(i))))[0])


def autocorrelations(names):
    """The free coordinates are the angles of the partial autocorrelations."""

    def values(free):
        plain, weights, variance = np.zeros(free.shape), free[:, :0], 1.0
        for lag, partial in enumerate(np.sin(free).T):
            plain[:, lag] = (weights * plain[:, :lag][:, ::-1]).sum(1) + partial * variance
            weights = np.column_stack([weights - partial[:, None] * weights[:, ::-1], partial])
            variance = variance * (1 - partial**2)
        return plain

    def free(values):
        r = np.append(1, 0.995 * values)
        partial = [np.linalg.solve(toeplitz(r[:lag]), r[1 : lag + 1])[-1] for lag in range(1, len(r))]
        return np.arcsin(np.clip(partial, -0.995, 0.995))

    return Block(names, values, free, lambda rng: values(rng.uniform(-0.4, 0.8, (1, len(names))))[0])
