"""The marginal likelihood by importance sampling, with one set of weights for each independent group.

Proposals are Student's t round the mode. A normal proposal has lighter tails than the posterior, whose tails are the
prior's, and its weights would have no finite variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

from mixedglm._types import Array
from mixedglm.engine.laplace.objective import LaplacePoint
from mixedglm.engine.laplace.poisson_gamma import FrailtyPoint
from mixedglm.engine.linalg.cells import Cells
from mixedglm.engine.linalg.system import Pattern
from mixedglm.families.special import stirling_error

_CHUNK = 2**18
_TAIL_DEGREES = 5


@dataclass
class Estimate:
    """The log-likelihood after each draw, its final Monte Carlo error, and each group's effective sample size."""

    running: Array
    error: float
    effective_sizes: Array


def independent_groups(pattern: Pattern) -> list[Array]:
    """For each factor, the connected component of each level."""
    if pattern.relations:
        return [np.zeros(size, np.intp) for size in pattern.nodes]
    offsets = np.cumsum([0, *pattern.levels])
    ends = [(offsets[f] + a.codes, offsets[g] + b.codes) for (f, g), (a, b) in pattern.links.items()]
    first, second = np.concatenate([np.empty((2, 0), np.intp), *ends], axis=1)
    graph = sparse.coo_matrix((np.ones(len(first)), (first, second)), (offsets[-1], offsets[-1]))
    return np.split(connected_components(graph, directed=False)[1].astype(np.intp), offsets[1:-1])


def _chunks(draws: int, width: int) -> Iterator[int]:
    step = max(_CHUNK // width, 1)
    return (min(step, draws - start) for start in range(0, draws, step))


def _summarise(base: float, chunks: Iterator[Array]) -> Estimate:
    """From (draws, groups) arrays of log weights."""
    log_total = log_squares = np.array(-np.inf)
    running = []
    count = 0
    for logs in chunks:
        logs = np.nan_to_num(logs, nan=-1e300, neginf=-1e300)
        sums = np.logaddexp(log_total, np.logaddexp.accumulate(logs, axis=0))
        running.append(sums.sum(1) - logs.shape[1] * np.log(count + np.arange(1, len(logs) + 1)))
        log_total = sums[-1]
        log_squares = np.logaddexp(log_squares, np.logaddexp.reduce(2 * logs, axis=0))
        count += len(logs)
    effective = np.exp(2 * log_total - log_squares)
    variance = np.sum(np.maximum(count / effective - 1, 0)) / max(count - 1, 1)
    return Estimate(base + np.concatenate(running), float(np.sqrt(variance)), effective)


def sample_normal_effects(point: LaplacePoint, draws: int, rng: np.random.Generator) -> Estimate:
    """Draws are of u, from a multivariate t with the scale M⁻¹ in each group."""
    mode, random, observation = point.mode, point.random, point.objective.observation
    factor = mode.concave_factor()
    components = independent_groups(random.pattern)
    size = int(components[0].max()) + 1
    groups = [Cells(codes, size) for codes in components]
    rows = Cells(random.cells[0, 0].expand(components[0]), size)
    dimension = sum(effects * cells.counts for effects, cells in zip(random.pattern.effects, groups))
    degrees = _TAIL_DEGREES * dimension
    normaliser = gammaln((degrees + dimension) / 2) - gammaln(degrees / 2) - dimension * np.log(degrees / 2) / 2
    deviations = {a: np.sqrt(np.maximum(-mode.derivative(a, a), 0)) for a in random.predictors}

    def dot(left: list[Array], right: list[Array]) -> Array:
        """Inner products within groups, as (draws, groups)."""
        return np.add.reduce([cells.sum(np.sum(a * b, axis=0)) for cells, a, b in zip(groups, left, right)])

    def log_weights(count: int) -> Array:
        # Noise with covariance M, solved against M, has covariance M⁻¹.
        noise = factor.scale(
            random.sums({a: sd * rng.standard_normal((count, len(sd))) for a, sd in deviations.items()})
        )
        noise = [part + rng.standard_normal(part.shape) for part in noise]
        normal = factor.solve(noise)
        stretch = degrees / rng.chisquare(degrees, (count, size))
        u = [centre + part * np.sqrt(cells.expand(stretch)) for centre, part, cells in zip(mode.target, normal, groups)]
        predictors = dict(mode.fixed)
        for name, shift in random.times(factor.effects(u)).items():
            predictors[name] = shift + predictors[name]
        with np.errstate(all="ignore"):
            joint = rows.sum(next(observation.kernel(predictors))[()]) - dot(u, u) / 2
        return joint - normaliser + (degrees + dimension) / 2 * np.log1p(stretch * dot(noise, normal) / degrees)

    base = point.objective.constant + float(np.sum(point.normaliser.get((), 0.0))) - factor.logdet / 2
    return _summarise(base, map(log_weights, _chunks(draws, random.rows)))


def sample_gamma_effects(point: FrailtyPoint, draws: int, rng: np.random.Generator) -> Estimate:
    """Draws are of the frailty's logarithm, so none falls outside its support."""
    shape = 1 / max(point.alpha, 1e-12)
    totals, exposure = point.objective.totals.y, point.exposure
    centre = np.log((shape + totals) / (shape + exposure))
    width = (shape + totals) ** -0.5 * (1 + 1 / (shape + totals)) ** 0.5
    prior = np.log(shape / (2 * np.pi)) / 2 - stirling_error(shape)[0]

    def log_weights(count: int) -> Array:
        t = rng.standard_t(_TAIL_DEGREES, (count, len(totals)))
        v = np.minimum(centre + width * t, 300)
        joint = prior + shape * (v - np.expm1(v)) + totals * v - exposure * np.exp(v)
        return joint - stats.t.logpdf(t, _TAIL_DEGREES) + np.log(width)

    return _summarise(point.poisson_part, map(log_weights, _chunks(draws, len(totals))))
