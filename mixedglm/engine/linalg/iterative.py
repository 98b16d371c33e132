"""Crossed factors without a factorisation: conjugate gradients for solves, and fixed random probes for the rest.

The first factor is eliminated level by level, which leaves the Schur complement S. It is never formed. With LL' its
block diagonal, L⁻¹SL'⁻¹ = I - E, where E has zero diagonal blocks and, if levels meet at random, few large eigenvalues.

Probes are columns z with E[Σzz'] = I. With y = Ez and w = (I - E)⁻¹y, Σzw' estimates (I - E)⁻¹ - I. Whatever is of
first order in E is known exactly, so the errors are of second order. docs/mathematics.md has the formulas.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import congruence, premultiply, product, transposed, whitener
from mixedglm.engine.linalg.krylov import conjugate_gradients
from mixedglm.engine.linalg.links import products_at
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Root, Vectors

# Of a solve, relative to its right-hand side; and of a probe, whose entries are about one.
_SOLVE_TOLERANCE = 1e-9
_PROBE_TOLERANCE = 1e-5
# Solves are tighter where the data outweigh the prior of a typical level by more than this.
_HEAVY = 1e4
# An eigenvalue of E whose fourth power is above this is probed along its own direction.
_LARGE = 1e-3
# Conditional variances are reported from enough probes to bring their typical relative error below this.
_VARIANCE_ERROR = 0.01
# Where the most probes would take longer than this, they grow only sixteenfold.
_SHARPENING_SECONDS = 10.0
FEWEST_PROBES = 8
_MOST_PROBES = 512
# Arrays with a row for each effect and a column for each probe that are alive at once.
_COPIES = 16


def _sketch_columns(pattern: Pattern, probes: int) -> int:
    """Raising an effect in all levels of one factor and lowering it in another is always a slow direction."""
    return 2 * sum(pattern.effects[1:]) + probes // 2 - 3


def more_probes(pattern: Pattern, probes: int, excess: float) -> int:
    """Enough to divide the errors by `excess`, in steps of four times as many, as far as memory allows."""
    effects = float(np.dot(pattern.effects, pattern.levels))
    while excess > 1 and probes < _MOST_PROBES and _limits.fits_in_memory(_COPIES * effects * 4 * probes):
        probes, excess = 4 * probes, excess / 2
    return probes


def iterative_seconds(pattern: Pattern, probes: int, solves: int, steps: int) -> float:
    """A rough time for the log determinant, the traces and `solves` solves, if each takes `steps` steps."""
    entries = sum(
        pattern.effects[f] * pattern.effects[g] * len(own.first.codes) for (f, g), own in pattern.links.items()
    )
    columns = probes + _sketch_columns(pattern, probes) + solves
    return 2e-9 * (entries + 5 * float(np.dot(pattern.effects, pattern.levels))) * columns * steps


class IterativeSolver:
    """`signs` holds the ±1 columns: first `sketch` of them to find the large eigenvalues of E, then the `probes`."""

    def __init__(self, pattern: Pattern, probes: int, seed: int) -> None:
        self.pattern, self.probes, self.seed = pattern, probes, seed
        self.rest = range(1, len(pattern.levels))
        self.offsets = np.cumsum([0, 0, *(pattern.effects[g] * pattern.levels[g] for g in self.rest)])
        self.size = int(self.offsets[-1])
        self.sketch = _sketch_columns(pattern, probes)
        self.is_complete = self.size <= self.sketch + probes
        shape = (0 if self.is_complete else self.sketch + probes, self.size)
        self.signs = (2 * np.random.default_rng(seed).integers(2, size=shape, dtype=np.int8) - 1).T

    def split(self, flat: Array) -> dict[int, Array]:
        """From (size, columns) to a (q, levels, columns) view for each factor but the first."""
        effects, levels = self.pattern.effects, self.pattern.levels
        shapes = {g: (effects[g], levels[g], flat.shape[1]) for g in self.rest}
        return {g: flat[self.offsets[g] : self.offsets[g + 1]].reshape(shape) for g, shape in shapes.items()}

    def join(self, parts: dict[int, Array]) -> Array:
        return np.concatenate([parts[g].reshape(-1, parts[g].shape[-1]) for g in self.rest])

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        return _Iterative(self, scaled, roots)


def _apply(blocks: Array, vectors: Array) -> Array:
    """(a, b, levels) times (b, levels, columns), level by level."""
    return blocks[0, 0, :, None] * vectors if blocks.shape[:2] == (1, 1) else np.einsum("ijl,jlk->ilk", blocks, vectors)


def _level_products(left: Array, right: Array) -> Array:
    """The symmetric part of each level's block of left @ right.T, as (q, q, levels)."""
    blocks = np.einsum("ilk,jlk->ijl", left, right)
    return (blocks + transposed(blocks)) / 2


def _log_remainder(x: Array) -> Array:
    """(log(1 - x) + x) / x²."""
    safe = np.where(np.abs(x) < 1e-4, 0.5, x)
    return np.where(np.abs(x) < 1e-4, -1 / 2 - x / 3 - x**2 / 4, (np.log1p(-safe) + safe) / safe**2)


class _Probed(NamedTuple):
    """z, y and w as (size, columns), and each column's part of log|I - E|. The last `random` columns are random."""

    z: Array
    y: Array
    w: Array
    logdets: Array
    random: int
    steps: int

    def deviations(self, values: Array) -> Array:
        """From (..., columns) parts of a sum to (..., random) values whose sum of squares estimates its variance."""
        own = values[..., values.shape[-1] - self.random :]
        if not self.random:
            return own
        # The variance is itself estimated, from few and skewed values. Student's t would take away 3, not 5.
        return (own - own.mean(-1, keepdims=True)) * np.sqrt(self.random / (self.random - 5))


class _Iterative(Elimination):
    """With B = M - I: `first_inverse` is M₁₁⁻¹, `explained` the diagonal blocks of B₂₁M₁₁⁻¹B₁₂, `reduced` those of
    S - I, and `whiteners` their L⁻¹, all as (q, q, levels)."""

    # The gradient is an estimate of its own, and agrees with differences of `logdet` only so far.
    roughness = 5e-4

    def __init__(self, solver: IterativeSolver, scaled: Gram, roots: list[Root]) -> None:
        self.solver, self.scaled, self.roots, self.links = solver, scaled, roots, solver.pattern.sparse_links
        first_whitener, logdets = whitener(scaled[0, 0])
        self.first_inverse = product(transposed(first_whitener), first_whitener)
        self._known_logdet = logdets.sum()
        self.explained, self.reduced, self.whiteners = {}, {}, {}
        for g in solver.rest:
            self.explained[g] = self.links[0, g].quadratic_sums(scaled[0, g], self.first_inverse, transpose=True)
            self.reduced[g] = scaled[g, g] - self.explained[g]
            self.whiteners[g], logdets = whitener(self.reduced[g])
            self._known_logdet += logdets.sum()

    def _unwhitened(self, flat: Array) -> dict[int, Array]:
        """L'⁻¹v."""
        return {g: _apply(transposed(self.whiteners[g]), part) for g, part in self.solver.split(flat).items()}

    def _whitened(self, parts: dict[int, Array]) -> Array:
        """L⁻¹v."""
        return self.solver.join({g: _apply(self.whiteners[g], part) for g, part in parts.items()})

    def _to_first(self, parts: dict[int, Array]) -> Array:
        """M₁₁⁻¹B₁₂v."""
        first, *others = (self.links[0, g].times(self.scaled[0, g], part) for g, part in parts.items())
        return _apply(self.first_inverse, sum(others, first))

    def _from_first(self, vectors: Array) -> dict[int, Array]:
        """B₂₁v."""
        return {g: self.links[0, g].times(self.scaled[0, g], vectors, transpose=True) for g in self.solver.rest}

    def _times(self, flat: Array) -> Array:
        """Ev."""
        parts = self._unwhitened(flat)
        images = self._from_first(self._to_first(parts))
        for g, part in parts.items():
            images[g] -= _apply(self.explained[g], part)
        for (g, h), link in self.links.items():
            if g:
                images[g] -= link.times(self.scaled[g, h], parts[h])
                images[h] -= link.times(self.scaled[g, h], parts[g], transpose=True)
        return self._whitened(images)

    @cached_property
    def _tolerance(self) -> float:
        """X'V⁻¹X is X'X less a solve. Large variances leave little of it, so the solve needs more digits."""
        weight = max(np.einsum("iil->l", self.scaled[f, f]).mean() for f in range(len(self.roots)))
        return float(max(_SOLVE_TOLERANCE / max(weight / _HEAVY, 1.0) ** 2, np.finfo(float).eps))

    def solve(self, vectors: Vectors) -> Vectors:
        first, *rest = (np.ascontiguousarray(vector.transpose(0, 2, 1)) for vector in vectors)
        if not first.shape[-1]:
            return vectors
        head = _apply(self.first_inverse, first)
        right = self._whitened({g: rest[g - 1] - part for g, part in self._from_first(head).items()})
        tail = self._unwhitened(conjugate_gradients(self._times, right, self._tolerance, 0.0).solution)
        solution = [head - self._to_first(tail), *tail.values()]
        return [np.ascontiguousarray(part.transpose(0, 2, 1)) for part in solution]

    def _signs(self) -> Array:
        """The solver's signs, turned so that no estimate depends on the signs and order of the eigenvectors of Σ.

        Those can jump between neighbouring Σ. The turn, L'V'K'⁻¹, leads to the Cholesky factor K of VLL'V'.
        """
        parts = self.solver.split(self.solver.signs.astype(float, order="C"))
        for g, part in parts.items():
            axes, reduced = self.roots[g].vectors, self.reduced[g]
            turned = premultiply(axes.T, transposed(whitener(congruence(axes, reduced, axes))[0]))
            parts[g] = _apply(product(self.whiteners[g], turned + product(reduced, turned)), part)
        return self.solver.join(parts)

    def _probes(self) -> Array:
        """The directions of the large eigenvalues of E, then random columns from which those are taken out."""
        solver = self.solver
        if solver.is_complete:
            return np.eye(solver.size)
        sketch, random = np.hsplit(self._signs(), [solver.sketch])
        sketch = self._times(self._times(np.ascontiguousarray(sketch)))
        sizes, axes = np.linalg.eigh(sketch.T @ sketch / solver.sketch)
        sizes = np.maximum(sizes, 1e-100)
        directions = sketch @ (axes / np.sqrt(sizes * solver.sketch))
        # A direction's share rises smoothly with its size, so that the likelihood stays smooth.
        shares = sizes**2 / (sizes**2 + _LARGE**2)
        random = random - directions @ ((1 - np.sqrt(1 - shares**2))[:, None] * (directions.T @ random))
        return np.hstack([directions * shares, random / np.sqrt(solver.probes)])

    @cached_property
    def _probed(self) -> _Probed:
        z = self._probes()
        y = self._times(z)
        found = conjugate_gradients(self._times, y, 0.0, _PROBE_TOLERANCE / np.sqrt(self.solver.probes))
        random = 0 if self.solver.is_complete else self.solver.probes
        return _Probed(z, y, found.solution, found.quadrature(_log_remainder), random, len(found.lengths))

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        """The trace of log(I - E) is that of log(I - E) + E, since the diagonal of E is zero."""
        return float(self._known_logdet + self._probed.logdets.sum())

    @property
    def logdet_error(self) -> float:
        return float(np.hypot(np.linalg.norm(self._probed.deviations(self._probed.logdets)), _PROBE_TOLERANCE))

    @property
    def steps(self) -> int:
        return self._probed.steps

    @cached_property
    def _halves(self) -> tuple[dict[int, Array], dict[int, Array], dict[int, Array]]:
        """z, y and w as effects of every factor. For the first, z stands in for y."""
        z, y, w = (self._unwhitened(flat) for flat in self._probed[:3])
        first = -self._to_first(z)
        return z | {0: first}, y | {0: first}, w | {0: -self._to_first(w)}

    @cached_property
    def _block_inverses(self) -> dict[int, Array]:
        """(LL')⁻¹."""
        return {g: product(transposed(inverse_root), inverse_root) for g, inverse_root in self.whiteners.items()}

    @cached_property
    def _diagonal(self) -> list[tuple[Array, Array]]:
        """Each factor's diagonal blocks of M⁻¹ and of I - M⁻¹."""
        _, y, w = self._halves
        middle = sum(self.links[0, g].quadratic_sums(self.scaled[0, g], own) for g, own in self._block_inverses.items())
        inverses, reduced = {0: self.first_inverse} | self._block_inverses, {0: self.scaled[0, 0]} | self.reduced
        result = []
        for f, inverse in inverses.items():
            correction = _level_products(y[f], w[f])
            if not f:
                correction += product(product(inverse, np.asarray(middle)), inverse)
            result.append((inverse + correction, product(inverse, reduced[f]) - correction))
        return result

    def diagonal(self) -> list[tuple[Array, Array]]:
        return self._diagonal

    def invert(self) -> tuple[Gram, list[Array]]:
        inverse = {(f, f): blocks for f, (blocks, _) in enumerate(self._diagonal)}
        for (f, g), (first, second) in self.solver.pattern.links.items():
            inverse[f, g] = self.unmet(f, g, first.codes, second.codes)
            if not f:
                known = product(first.expand(self.first_inverse), self.scaled[f, g])
                inverse[f, g] -= product(known, second.expand(self._block_inverses[g]))
        return inverse, [shrinkage for _, shrinkage in self._diagonal]

    def unmet(self, f: int, g: int, first: Array, second: Array) -> Array:
        z, _, w = self._halves
        return products_at(z[f], w[g], first, second)

    def trace_deviations(self) -> list[Array]:
        _, y, w = self._halves
        parts = (np.einsum("ilk,jlk->ijk", y[f], w[f]) for f in range(len(self.roots)))
        return [self._probed.deviations(part + transposed(part)) / 2 for part in parts]

    def sharpened(self) -> Elimination:
        solver = self.solver
        is_cheap = iterative_seconds(solver.pattern, _MOST_PROBES, 0, self.steps) < _SHARPENING_SECONDS
        excess = self._variance_error() / _VARIANCE_ERROR
        probes = more_probes(solver.pattern, solver.probes, excess if is_cheap else min(excess, 4))
        if probes == solver.probes:
            return self
        return IterativeSolver(solver.pattern, probes, solver.seed).eliminate(self.scaled, self.roots)

    def _variance_error(self) -> float:
        """The root mean square of the conditional variances' relative errors, in the worst factor."""
        z, y, w = self._halves
        # A third factor brings covariances whose errors are of first order.
        y = z if len(self.roots) > 2 else y
        errors = []
        for f, (inverse, _) in enumerate(self._diagonal):
            squares = np.sum(self._probed.deviations(y[f] * w[f]) ** 2, axis=-1)
            errors.append(np.sqrt(np.mean(squares / np.einsum("iil->il", inverse) ** 2)))
        return float(max(errors))
