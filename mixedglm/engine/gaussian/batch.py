"""The cross-products of many Gaussian fits, along a first axis, for the one objective to work on.

Other responses change only Z'Wy, X'Wy and y'Wy. Leaving rows out subtracts their products, and a resample of the
levels gathers theirs.
"""

import copy
from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.gaussian.moments import starting_structures
from mixedglm.engine.gaussian.objective import CrossProducts, GaussianObjective, GaussianPoint
from mixedglm.engine.linalg.blocks import copied, matvec, vecdot
from mixedglm.engine.optimize.batch import Batch, Points

# How many numbers an array may have for a pass over it to stay in the cache.
_PIECE = 2**17


def width(objective: GaussianObjective) -> int:
    """About how many numbers the largest arrays hold for each response."""
    pattern, columns = objective.arrangement.pattern, objective.layout.size
    sizes = np.multiply(pattern.effects, pattern.levels)
    coupling = 0 if pattern.is_nested else sizes.sum() * sizes[1:].sum()
    return int((sizes.sum() + columns) * columns + coupling)


class GaussianBatch(Batch):
    """`objective` has a solver that takes a batch. Z'WZ and the number of rows may be shared."""

    def __init__(self, objective: GaussianObjective, products: CrossProducts, start: Array | None = None) -> None:
        self.objective, self.products, self._start = objective, products, start
        self.layout, self.free, self.tolerance = objective.layout, objective.free, objective.tolerance
        self.piece = max(_PIECE // width(objective), 1)

    def __len__(self) -> int:
        return len(self.products.dd)

    def start(self) -> Array:
        layout, x = self.layout, np.zeros((len(self), self.layout.size))
        if self._start is not None:
            x[:] = self._start
        elif layout.structures:
            for first in range(0, len(self), self.piece):
                piece = slice(first, first + self.piece)
                starts = starting_structures(layout, self.objective.arrangement, take(self.products, piece))
                x[piece, layout.random] = np.hstack(starts)
        return x

    def point(self, near: Points, x: Array, slack: Array) -> GaussianPoint:
        objective = copy.copy(self.objective)
        objective.products = take(self.products, near.response)
        return objective.evaluate(x)


def take(products: CrossProducts, which: Array | slice) -> CrossProducts:
    """Those of some of the fits."""
    zz = {pair: cells[which] if cells.ndim > 3 else cells for pair, cells in products.zz.items()}
    rows, logdet = (own[which] if np.ndim(own) else own for own in (products.rows, products.logdet))
    return CrossProducts(zz, [part[which] for part in products.zd], products.dd[which], rows, logdet)


def repeated(products: CrossProducts, count: int) -> CrossProducts:
    """A batch in which every fit has these."""
    zd, dd = [np.tile(part, (count, 1, 1, 1)) for part in products.zd], np.tile(products.dd, (count, 1, 1))
    return replace(products, zd=zd, dd=dd)


def with_responses(
    objective: GaussianObjective, responses: Array, offset: Array | None
) -> tuple[CrossProducts, Array, Array]:
    """The cross-products with each row of `responses` for y, less its least-squares fit and brought to y's size.

    Also the (responses, p) coefficients of those fits, and the factors by which the residuals were divided.
    """
    assert objective.rows is not None and objective.products is not None
    products, (whitening, rows) = objective.products, objective.whitened(np.empty(0))
    columns, count = objective.rows.data[:-1], len(responses)
    projector = np.linalg.solve(columns @ columns.T, columns)
    own, fits = repeated(products, count), np.empty((count, len(columns)))
    zd, dd = own.zd, own.dd
    step = max(_PIECE // products.rows, 16)
    for first in range(0, count, step):
        piece = slice(first, first + step)
        y = copied(responses[piece])
        if offset is not None:
            y -= offset
        fits[piece] = matvec(projector, y)
        y -= matvec(columns.T, fits[piece])
        y = whitening.whiten(y)
        dd[piece, -1, :-1] = 0 if whitening.scale is None else matvec(rows.data[:-1], y)
        dd[piece, -1, -1] = vecdot(y, y)
        for target, sums in zip(zd, rows.random.sums({"mean": y[:, None]})):
            target[piece, :, -1:] = sums
    factors = np.sqrt(dd[:, -1, -1] / products.dd[-1, -1])
    dd[:, -1, :-1] = dd[:, :-1, -1] = dd[:, -1, :-1] / factors[:, None]
    dd[:, -1, -1] = products.dd[-1, -1]
    for part in zd:
        part[:, :, -1] /= factors[:, None, None]
    return own, fits, factors


def without_rows(objective: GaussianObjective, owner: Array, count: int) -> tuple[CrossProducts, Array]:
    """The cross-products without the rows whose `owner` is 0, then 1, and so on up to `count`; -1 is no owner.

    Also which of them keep enough of every column, and enough rows, for differences to serve. The model has at most
    one grouping factor. The log determinant of R is not brought up to date.
    """
    rows, products = objective.whitened(np.empty(0))[1], objective.cross_products(np.empty(0))
    gone = np.flatnonzero(owner >= 0)
    owner, data = owner[gone], rows.data[:, gone]
    dd = products.dd - np.array([part @ part.T for part in (data[:, owner == at] for at in range(count))])
    own = CrossProducts({}, [], dd, products.rows - np.bincount(owner, minlength=count), products.logdet)
    is_safe = _keeps_rank(dd, products.dd)
    if not objective.layout.structures:
        return own, is_safe
    z, term = rows.random.columns(0)[:, gone], rows.random.terms[0]
    cells, size = owner * term.levels + term.codes[gone], count * term.levels

    def lost(columns: Array) -> Array:
        sums = [[np.bincount(cells, first * second, size) for second in columns] for first in z]
        return np.moveaxis(np.reshape(sums, (len(z), len(columns), count, term.levels)), 2, 0)

    own = replace(own, zz={(0, 0): products.zz[0, 0] - lost(z)}, zd=[products.zd[0] - lost(data)])
    left = np.bincount(term.codes) - np.bincount(cells, minlength=size).reshape(count, -1)
    is_safe &= _keeps_rank(own.zz[0, 0].sum(-1), products.zz[0, 0].sum(-1))
    return own, is_safe & ((left > 0).sum(1) > 2) & (np.maximum(left - len(z), 0).sum(1) > objective.fixed)


def with_levels(objective: GaussianObjective, drawn: Array) -> tuple[CrossProducts, Array]:
    """The cross-products of resamples of the one grouping factor, whose levels are the rows of `drawn`.

    Also which of them are safe, as for `without_rows`.
    """
    (whitening, rows), products = objective.whitened(np.empty(0)), objective.cross_products(np.empty(0))
    cells, data = rows.random.cells[0, 0], np.asarray(rows.data)
    counts = np.array([np.bincount(own, minlength=cells.size) for own in drawn], float)
    dd = np.stack([matvec(cells.sum(column * data), counts) for column in data], 1)
    logdet = 0.0 if whitening.scale is None else -2 * matvec(cells.sum(np.log(whitening.scale))[None], counts)[:, 0]
    zz, zd = (np.moveaxis(part[..., drawn], 2, 0).copy() for part in (products.zz[0, 0], products.zd[0]))
    is_safe = _keeps_rank(dd, products.dd) & _keeps_rank(zz.sum(-1), products.zz[0, 0].sum(-1))
    is_safe &= ((counts > 0).sum(1) > 2) & ((counts > 0) @ np.maximum(cells.counts - zz.shape[1], 0) > objective.fixed)
    return CrossProducts({(0, 0): zz}, [zd], dd, counts @ cells.counts, logdet), is_safe


def _keeps_rank(parts: Array, whole: Array) -> Array:
    """Whether each of the (fits, k, k) `parts` has a fair share of `whole` in every direction."""
    sizes, axes = np.linalg.eigh(whole)
    root = axes / np.sqrt(np.maximum(sizes, 1e-8 * sizes[-1]))
    return np.linalg.eigvalsh(root.T @ parts @ root)[:, 0] > 1e-3
