"""Elimination of crossed factors: the first level by level, the rest as one Schur complement.

With M₁₁ = LL' for the first factor, the coupling is F = L⁻¹M₁₂ and the complement is S = M₂₂ - F'F. An entry is a pair
of a first-factor level and a column of S that meet, and F is held as (q, entries).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsymm, dsyrk

from mixedglm import _limits
from mixedglm._threads import CHUNK, in_threads, threads_for_matrix
from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import pair_moments, product, transposed, whitener
from mixedglm.engine.linalg.cells import Cells, with_data
from mixedglm.engine.linalg.schur import FLOPS, DenseSchur, Schur, check_seconds, dense_seconds
from mixedglm.engine.linalg.sparse_schur import choose_schur
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Root, Vectors

# One pair of entries costs about as much as this many multiplications in BLAS.
_PAIR_COST = 150
# With its share of the map of pairs, which is built once.
_PAIR_SECONDS = 4e-8
_CHUNK = 2**22
# The most numbers that `moments` may hold at once.
_MOST_FOR_MOMENTS = 2**26


class CrossedSolver:
    """Where each number goes. `level` and `column` give each entry's level of the first factor and column of S.

    `entries[g]` has the (q_g, cells) entries of the factor g, and `slots[g, h]` the (q_g, q_h, cells) places of a block
    of M₂₂ in the storage of S. `seconds` is a rough time for one elimination with its inverse. Past `most_seconds`,
    `TooSlow` is raised as soon as that is clear.
    """

    def __init__(self, pattern: Pattern, most_seconds: float = np.inf) -> None:
        self.pattern = pattern
        self.rest = range(1, len(pattern.levels))
        self.offsets = np.cumsum([0, 0, *(pattern.effects[g] * pattern.levels[g] for g in self.rest)])
        self.size = int(self.offsets[-1])
        counts = sum(pattern.effects[g] * pattern.links[0, g].first.counts for g in self.rest)
        pairs = float(np.dot(counts, counts + 1.0) / 2)
        by_pairs = _PAIR_COST * pairs < pattern.levels[0] * self.size**2 and _limits.fits_in_memory(7 * pairs)
        seconds = pattern.effects[0] * (
            _PAIR_SECONDS * pairs if by_pairs else 3 * pattern.levels[0] * self.size**2 / FLOPS
        )
        check_seconds(seconds if by_pairs else seconds + dense_seconds(self.size), most_seconds)
        self._index_entries()
        positions = {}
        for g in self.rest:
            levels = np.arange(pattern.levels[g])
            positions[g, g] = self._positions(g, g, levels, levels)
        for (g, h), (first, second) in pattern.links.items():
            if g in self.rest:
                positions[g, h] = self._positions(g, h, first.codes, second.codes)
        self.coupling: _BlasCoupling | _PairCoupling
        if by_pairs:
            self.coupling = _PairCoupling(self, list(positions.values()), most_seconds - seconds)
        else:
            self.coupling = _BlasCoupling(self)
        self.schur: Schur = self.coupling.schur
        self.seconds = seconds + self.schur.seconds
        self.slots = {pair: self.schur.locate(*where) for pair, where in positions.items()}
        self.diagonal = self.schur.locate(np.arange(self.size), np.arange(self.size))

    def _columns(self, g: int, levels: Array) -> Array:
        """The (q_g, levels) columns of S that belong to these levels of the factor g."""
        return self.offsets[g] + self.pattern.levels[g] * np.arange(self.pattern.effects[g])[:, None] + levels

    def _positions(self, g: int, h: int, first: Array, second: Array) -> tuple[Array, Array]:
        """The rows and columns in the lower triangle of S, each (q_g, q_h, cells), for pairs of levels of g and h."""
        rows, columns = self._columns(g, first)[:, None], self._columns(h, second)[None]
        return np.maximum(rows, columns), np.minimum(rows, columns)

    def _index_entries(self) -> None:
        links = [self.pattern.links[0, g] for g in self.rest]
        columns = [self._columns(g, second.codes) for g, (_, second) in zip(self.rest, links)]
        levels = np.concatenate([np.tile(first.codes, len(part)) for part, (first, _) in zip(columns, links)])
        order = np.argsort(levels, kind="stable")
        self.level = Cells(levels[order], self.pattern.levels[0])
        self.column = np.concatenate([part.ravel() for part in columns])[order]
        self.pointers = np.searchsorted(self.level.codes, np.arange(self.level.size + 1))
        rank = np.empty(len(order), np.intp)
        rank[order] = np.arange(len(order))
        pieces = np.split(rank, np.cumsum([part.size for part in columns])[:-1])
        self.order = order
        self.entries = {g: piece.reshape(part.shape) for g, piece, part in zip(self.rest, pieces, columns)}

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        return _Crossed(self, scaled)


class _BlasCoupling:
    """F as dense chunks of levels, for factors that meet in a good share of their combinations."""

    def __init__(self, system: CrossedSolver) -> None:
        self.size, self.pointers = system.size, system.pointers
        self.schur = DenseSchur(system.size)
        self.step = max(_CHUNK // (system.size * system.pattern.effects[0]), 1)
        self.places = system.level.codes % self.step * system.size + system.column
        self.levels = system.level.size

    def _chunks(self, coupling: Array) -> Iterator[tuple[slice, Array]]:
        """A run of entries, and their rows of F as a dense (q * levels, size) matrix."""
        for start in range(0, self.levels, self.step):
            stop = min(start + self.step, self.levels)
            entries = slice(self.pointers[start], self.pointers[stop])
            dense = np.zeros((len(coupling), (stop - start) * self.size))
            for target, values in zip(dense, coupling):
                target[self.places[entries]] = values[entries]
            yield entries, dense.reshape(-1, self.size)

    def negative_square(self, coupling: Array) -> tuple[Array, Array | None]:
        """-F'F in the storage of S, and F as one matrix if it is small enough to keep."""
        total = np.zeros((self.size, self.size), order="F")
        for _, dense in self._chunks(coupling):
            with threads_for_matrix(self.size):
                total = dsyrk(-1.0, dense.T, 1.0, total, overwrite_c=True)
        whole = dense if self.step >= self.levels else None
        return total.T.ravel(), whole

    def times(self, coupling: Array, inverse: Array) -> Array:
        """F S⁻¹ on the entries of F, as (q, entries)."""
        result = np.empty(coupling.shape)
        for entries, dense in self._chunks(coupling):
            with threads_for_matrix(self.size):
                whole = dsymm(1.0, inverse.reshape(self.size, self.size).T, dense.T).T
            result[:, entries] = whole.reshape(len(coupling), -1).take(self.places[entries], 1)
        return result


class _Pairs:
    """The pairs in a run of rows of S. Each of `entries` is paired with those of its level up to itself.

    Within a level the entries are in column order, so each pair falls in the lower triangle. The run is stored in
    `stretch`, and `slots` count from the start of that.
    """

    def __init__(self, system: CrossedSolver, entries: Array, lengths: Array) -> None:
        self.entries, self.all_entries = entries, len(system.column)
        self.pointers = np.concatenate([[0], np.cumsum(lengths)])
        self.partner = np.repeat(entries + 1 - self.pointers[1:], lengths)
        self.partner += np.arange(len(self.partner))
        self.places = np.repeat(system.column[entries], lengths), system.column.take(self.partner, mode="clip")

    def locate(self, schur: Schur) -> None:
        self.slots = schur.locate(*self.places)
        del self.places
        self.stretch = slice(self.slots.min(), self.slots.max() + 1)
        self.slots -= self.stretch.start
        present, count = np.ones(len(self.slots), bool), len(self.entries)
        self.scatter = sparse.csc_array(
            (present, self.slots, self.pointers), (self.stretch.stop - self.stretch.start, count)
        )
        self.lower = sparse.csr_array((present, self.partner, self.pointers), (count, self.all_entries))
        self.upper = self.lower.T

    def subtract_square(self, coupling: Array, total: Array) -> None:
        for row in coupling:
            total[self.stretch] -= with_data(self.scatter, row.take(self.partner, mode="clip")) @ row[self.entries]

    def times(self, coupling: Array, inverse: Array) -> Array:
        """These pairs' share of F S⁻¹."""
        values = inverse[self.stretch].take(self.slots, mode="clip")
        values[self.pointers[1:] - 1] /= 2
        lower, upper = with_data(self.lower, values), with_data(self.upper, values)
        result = np.array([upper @ row[self.entries] for row in coupling])
        for target, row in zip(result, coupling):
            target[self.entries] += lower @ row
        return result


class _PairCoupling:
    """F'F as a sum over the pairs of entries that share a level, through a map that is built once.

    The pairs go row by row of S, which keeps each row in the cache and gives each thread rows of its own.
    """

    def __init__(self, system: CrossedSolver, positions: list[tuple[Array, Array]], most_seconds: float) -> None:
        order = np.argsort(system.column.astype(np.min_scalar_type(system.size)), kind="stable")
        lengths = order + 1 - system.pointers[system.level.codes[order]]
        rows, ends = system.column[order], np.cumsum(lengths)
        # Each run returns a number for every entry, so it must hold several pairs for each.
        step = max(CHUNK, 4 * len(order))
        cuts = np.searchsorted(rows, rows[np.searchsorted(ends, np.arange(0, ends[-1], step))])
        runs = [slice(*pair) for pair in pairwise(np.unique([*cuts, len(order)]))]
        self.runs = in_threads(lambda run: _Pairs(system, order[run], lengths[run]), runs)
        self.schur = choose_schur(system.size, [*(run.places for run in self.runs), *positions], most_seconds)
        in_threads(lambda run: run.locate(self.schur), self.runs)

    def negative_square(self, coupling: Array) -> tuple[Array, Array | None]:
        total = np.zeros(self.schur.length)
        in_threads(lambda run: run.subtract_square(coupling, total), self.runs)
        return total, None

    def times(self, coupling: Array, inverse: Array) -> Array:
        first, *rest = in_threads(lambda run: run.times(coupling, inverse), self.runs)
        return sum(rest, first)


class _Crossed(Elimination):
    """`first` is M₁₁ - I and `whitener` is L⁻¹, both (q, q, levels). `matrix` is F, and `factor` factorises S."""

    def __init__(self, system: CrossedSolver, scaled: Gram) -> None:
        self.system, self.first = system, scaled[0, 0]
        self.whitener, logdets = whitener(self.first)
        effects = len(self.first)
        raw = np.concatenate([scaled[0, g].reshape(effects, -1) for g in system.rest], axis=1).take(system.order, 1)
        self.coupling = product(system.level.expand(self.whitener), raw[:, None])[:, 0]
        complement, dense = system.coupling.negative_square(self.coupling)
        for pair, slots in system.slots.items():
            complement[slots] += scaled[pair]
        self.matrix = self._sparse_coupling() if dense is None else dense
        # The diagonal of I - S⁻¹ cancels where a variance is nearly zero, so it is then taken from S⁻¹(S - I).
        self.reduced = complement.copy() if complement[system.diagonal].min() < 1e-4 else None
        complement[system.diagonal] += 1
        self.factor = system.schur.factor(complement)
        self.logdet = logdets.sum() + self.factor.logdet

    def _sparse_coupling(self) -> sparse.csr_array:
        system = self.system
        effects, entries = self.coupling.shape
        pointers = np.append((system.pointers[:-1] + entries * np.arange(effects)[:, None]).ravel(), effects * entries)
        shape = (effects * system.level.size, system.size)
        return sparse.csr_array((self.coupling.ravel(), np.tile(system.column, effects), pointers), shape)

    def solve(self, vectors: Vectors) -> Vectors:
        columns = vectors[0].shape[1]

        def flat(vector: Array) -> Array:
            return vector.transpose(0, 2, 1).reshape(-1, columns)

        def shaped(matrix: Array, like: Array) -> Array:
            return np.ascontiguousarray(matrix.reshape(len(like), -1, columns).transpose(0, 2, 1))

        head = flat(product(self.whitener, vectors[0]))
        tail = self.factor.solve(np.concatenate([flat(vector) for vector in vectors[1:]]) - self.matrix.T @ head)
        first = product(transposed(self.whitener), shaped(head - self.matrix @ tail, vectors[0]))
        offsets = self.system.offsets
        return [first, *(shaped(tail[offsets[g] : offsets[g + 1]], vectors[g]) for g in self.system.rest)]

    def moments(self) -> Gram | None:
        """Between different levels of the first factor H is -K, with K = JS⁻¹J', which is summed without forming it."""
        system, effects = self.system, len(self.first)
        levels, size, offsets = system.level.size, system.size, system.offsets
        needed = 3 * (effects * size) ** 2 + 4 * effects * levels * size
        is_affordable = needed <= _MOST_FOR_MOMENTS and _limits.fits_in_memory(needed)
        if not (is_affordable and isinstance(system.coupling, _BlasCoupling)):
            return None
        shrinkage, inverse = self.inverse[1], self.factor.solve(np.eye(size))
        j = np.zeros((levels, effects, size))
        entries = product(system.level.expand(transposed(self.whitener)), self.coupling[:, None])[:, 0]
        j[system.level.codes, :, system.column] = entries.T
        solved = (j.reshape(-1, size) @ inverse).reshape(j.shape)
        own = np.moveaxis(solved @ j.swapaxes(1, 2), 0, -1)

        def squares(matrix: Array) -> Array:
            flat = matrix.reshape(levels, -1)
            return (flat.T @ flat).reshape(effects, size, effects, size).swapaxes(1, 2).reshape(effects**2, -1)

        moments = {(0, 0): pair_moments(shrinkage[0]) - pair_moments(own) + squares(solved) @ squares(j).T}
        rest = -inverse
        np.fill_diagonal(rest, np.concatenate([np.einsum("iil->il", blocks).ravel() for blocks in shrinkage[1:]]))
        for g in system.rest:
            columns, shape = slice(offsets[g], offsets[g + 1]), (len(shrinkage[g]), system.pattern.levels[g])
            moments[0, g] = pair_moments(solved[..., columns].reshape(levels, effects, *shape).transpose(1, 2, 0, 3))
            for f in range(1, g + 1):
                block = rest[offsets[f] : offsets[f + 1], columns].reshape(len(shrinkage[f]), -1, *shape)
                moments[f, g] = pair_moments(block.swapaxes(1, 2))
        return moments

    def invert(self) -> tuple[Gram, list[Array]]:
        """With J = L'⁻¹F, the blocks of M⁻¹ are M₁₁⁻¹ + JS⁻¹J', -JS⁻¹ and S⁻¹. `shrinkage` is I - M⁻¹."""
        system = self.system
        upper_inverse = transposed(self.whitener)
        schur_inverse = self.factor.invert()
        inverse = {pair: schur_inverse[slots] for pair, slots in system.slots.items()}
        solved = system.coupling.times(self.coupling, schur_inverse)
        across = -product(system.level.expand(upper_inverse), solved[:, None])[:, 0]
        inverse |= {(0, g): across[:, entries] for g, entries in system.entries.items()}
        middle = system.level.sum(solved[:, None] * self.coupling)
        correction = product(product(upper_inverse, middle), self.whitener)
        first_inverse = product(upper_inverse, self.whitener)
        inverse[0, 0] = first_inverse + correction
        shrinkage = [product(first_inverse, self.first) - correction]
        if self.reduced is None:
            diagonal = 1 - schur_inverse[system.diagonal]
        else:
            diagonal = system.schur.row_sums(schur_inverse * self.reduced)
        for g in system.rest:
            blocks = -inverse[g, g]
            columns = slice(system.offsets[g], system.offsets[g + 1])
            blocks[np.diag_indices(len(blocks))] = diagonal[columns].reshape(len(blocks), -1)
            shrinkage.append(blocks)
        return inverse, shrinkage
