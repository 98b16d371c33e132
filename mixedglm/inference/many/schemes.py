"""How to rearrange the tested columns of a design so that the grouping of the rows is respected.

The responses stay as they are, so any family serves and the correlation between responses is kept. What moves is the
part of the tested columns that the other columns do not explain: Smith's method in Winkler et al. (2014),
"Permutation inference for the general linear model".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from mixedglm._checks import listing
from mixedglm._codes import parents
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.inference.covariance.sandwich import dependence
from mixedglm.inference.hypotheses.anova import part_positions
from mixedglm.inference.hypotheses.stacked import Hypothesis
from mixedglm.inference.hypotheses.wald import independent_rows

# Blocks are divided by a further factor while they keep this share of the variation that is to be permuted.
_LEAST_SHARE = 0.1
# A factor that the blocks ignore may explain this much of that variation, beyond what it would by chance.
_MOST_IGNORED = 0.1


@dataclass(eq=False)
class Scheme:
    """The hypothesis is `contrasts` @ coefficients = `nulls` in one linear predictor.

    `tested` holds the columns that move, as (contrasts, rows), and `units` each row's unit. Units are permuted within
    their `blocks`, or where there are none each unit's sign is flipped.
    """

    description: str
    predictor: str
    contrasts: Array
    nulls: Array
    tested: Array
    units: Array
    blocks: Array | None

    def draw(self, design: Design, rng: np.random.Generator) -> Design | None:
        """The design after one random rearrangement; None if that makes its columns collinear."""
        count = self.units.max() + 1
        if self.blocks is None:
            moved = self.tested * rng.choice([-1.0, 1.0], count)[self.units]
        else:
            source = np.empty(count, np.intp)
            source[np.argsort(self.blocks, kind="stable")] = np.lexsort([rng.random(count), self.blocks])
            moved = _means(self.tested, self.units)[:, source[self.units]]
        change, name = moved - self.tested, self.predictor
        columns = np.asarray(design.columns[name]) + self.contrasts.T @ change
        if (part := design.spec.parts[name].rebased(columns)) is None:
            return None
        offsets = design.offsets
        if self.nulls.any():
            offsets = offsets | {name: offsets.get(name, 0.0) - self.nulls @ change}
        spec = replace(design.spec, parts=design.spec.parts | {name: part})
        return replace(design, spec=spec, columns=design.columns | {name: columns}, offsets=offsets)

    def log_arrangements(self) -> float:
        """Of the number that differ. Flipping every sign changes no statistic."""
        if self.blocks is None:
            return float(self.units.max() * np.log(2))
        values = _means(self.tested, self.units)
        values = np.round(values / np.abs(values).max(1, keepdims=True), 8) + 0.0
        repeats = np.unique(np.vstack([self.blocks, values]), axis=1, return_counts=True)[1]
        return float(special.gammaln(np.bincount(self.blocks) + 1).sum() - special.gammaln(repeats + 1).sum())


def _means(columns: Array, codes: Array) -> Array:
    return np.array([np.bincount(codes, column) for column in columns]) / np.bincount(codes)


def _within(columns: Array, codes: Array) -> Array:
    return columns - _means(columns, codes)[:, codes]


def _beyond_effects(columns: Array, codes: Array, effects: Array) -> Array:
    """What is left of the columns after regressing them on the effects within each level."""
    effects = effects / np.maximum(np.abs(effects).max(1, keepdims=True), 1e-300)
    basis: list[Array] = []

    def remainder(values: Array) -> Array:
        for axis in basis * 2:
            values = values - axis * np.bincount(codes, axis * values)[codes]
        return values

    for effect in effects:
        left = remainder(effect)
        lengths = np.sqrt(np.bincount(codes, left**2))
        basis.append(left / np.where(lengths > 1e-10, lengths, np.inf)[codes])
    return np.array([remainder(column) for column in columns])


def _directions(remainder: Array) -> Array:
    """The combinations of orthonormal columns of which nothing remains, as (columns, directions)."""
    sizes, axes = np.linalg.eigh(remainder @ remainder.T)
    return axes[:, sizes < 1e-12]


def _rank(matrix: Array) -> int:
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > 1e-6)) if matrix.size else 0


def _joined(factors: list[Array]) -> Array:
    """The smallest sets of rows that split no level of any of the factors."""
    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
    links = np.tile(factors[0], len(factors)), np.concatenate([codes + at for codes, at in zip(factors, starts)])
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), shape=(starts[-1], starts[-1]))
    return np.asarray(connected_components(graph, directed=False)[1][factors[0]], np.intp)


def _unexplained(columns: Array, rows: Array, spaces: list[Array], weights: Array) -> Array:
    """For each of the `rows` of a hypothesis, a column that it tests, less its regression on the untested ones.

    A column in one of the `spaces` is regressed only on columns in that space. A donor's treatment thus stays constant
    within donors, and does not pick up the variation of a covariate of cells.
    """
    found, measured = np.empty((0, columns.shape[1])), np.empty((0, len(rows)))
    for space in [*spaces, np.eye(len(columns))]:
        if not space.size:
            continue
        _, sizes, axes = np.linalg.svd(rows @ space)
        rank = int(np.sum(sizes > 1e-6))
        untested = axes[rank:] @ space.T @ columns
        for direction in axes[:rank] @ space.T:
            if _rank(np.vstack([measured, rows @ direction])) > len(measured):
                column = direction @ columns
                column -= np.linalg.lstsq((untested * weights).T, column * weights, rcond=None)[0] @ untested
                found, measured = np.vstack([found, column]), np.vstack([measured, rows @ direction])
    return np.linalg.solve(measured, found)


def _blocks(values: Array, factors: dict[str, Array], refuse: Callable[[str], None]) -> tuple[Array, list[str]]:
    """The cells of as many factors as leave enough to permute, those that explain most first, and their names."""

    def variation(codes: Array) -> float:
        return float(np.sum(_within(values, codes) ** 2))

    blocks, used = np.zeros(values.shape[1], np.intp), list[str]()
    for name in sorted(factors, key=lambda name: variation(factors[name]) / max(len(blocks) - factors[name].max(), 2)):
        cells = np.unique(blocks * (factors[name].max() + 1) + factors[name], return_inverse=True)[1]
        if not used or variation(cells) >= _LEAST_SHARE * variation(blocks):
            used += [name] * bool(cells.max() > blocks.max())
            blocks = cells
            continue
        left = _within(values, blocks)
        explained = 1 - np.sum(_within(left, factors[name]) ** 2) / np.sum(left**2)
        by_chance = factors[name].max() / max(len(blocks) - blocks.max() - 1, 1)
        if explained > 2 * by_chance + _MOST_IGNORED:
            refuse(f"it varies mostly between the levels of {listing([*used, name])}, which are crossed")
    return blocks, used


def _refuse(label: str, why: str) -> None:
    raise ValueError(f"No rearrangement of {label} respects the grouping: {why}. Use test, with adjust='holm'.")


def find_scheme(fit: Fit, hypothesis: Hypothesis, label: str) -> Scheme:
    design, refuse = fit.rows("A permutation test"), partial(_refuse, label)
    fit.spec.require_independent_levels("A permutation test", "Use test.")
    involved = [name for name in fit.spec.parts if hypothesis.contrasts[:, part_positions(fit, name)].any()]
    if len(involved) != 1:
        raise ValueError(f"A permutation test needs a hypothesis within one linear predictor, which {label} is not.")
    (predictor,) = involved
    basis, contrasts = fit.spec.parts[predictor].basis.matrix, hypothesis.contrasts[:, part_positions(fit, predictor)]
    keep = independent_rows(contrasts @ basis)
    contrasts, nulls = contrasts[keep], hypothesis.nulls[keep]
    # With orthonormal columns and rows, one tolerance serves all.
    columns, upper = np.linalg.qr((basis.T @ np.asarray(design.columns[predictor])).T)
    rows, scales = np.linalg.qr(np.linalg.solve(upper.T, (contrasts @ basis).T))
    columns, rows = columns.T, rows.T

    # A factor binds its rows together if the term is constant within its levels, has a random slope there, or varies
    # among rows whose correlation depends on their order.
    factors, binding, spaces, sloped = dependence(design), {}, [], []
    correlation = fit.request.correlation
    for name, codes in sorted(factors.items(), key=lambda item: item[1].max()):
        constant = _directions(_within(columns, codes))
        effects = [design.effects[at] for at, term in enumerate(fit.spec.random) if term.group == name]
        spanned = _directions(_beyond_effects(columns, codes, np.vstack([np.ones(design.size), *effects])))
        is_serial = (
            correlation is not None and correlation.structure != "cs" and design.blocks and codes is design.blocks.codes
        )
        if is_serial or _rank(rows @ spanned):
            binding[name] = codes
            spaces.append(constant)
            sloped.append(spanned)
    units = _joined(list(binding.values())) if binding else np.arange(design.size)
    if not units.max():
        how = "are crossed" if len(binding) > 1 else "has a single level"
        refuse(
            f"it is constant within, or has a random slope or serial correlation in, {listing(binding)}, which {how}"
        )
    unit_name = next((f"levels of {name!r}" for name, codes in binding.items() if codes.max() == units.max()), None)
    unit_name = unit_name or (f"linked levels of {listing(binding)}" if binding else "rows")
    between = _directions(_within(columns, units))
    weights = 1 / np.sqrt(np.bincount(units))[units]
    tested = _unexplained(columns, rows, [between, *spaces, *sloped], weights)
    scheme = partial(Scheme, predictor=predictor, contrasts=contrasts, nulls=nulls, units=units)
    moving = np.linalg.solve(scales, tested)
    if _rank(rows @ between) == len(rows):
        values = np.linalg.qr(_means(tested, units).T)[0].T
        nesting = {
            name: parents(units, units.max() + 1, codes) for name, codes in factors.items() if name not in binding
        }
        blocks, used = _blocks(values, {name: codes for name, codes in nesting.items() if codes is not None}, refuse)
        # What is the same in all units of a block, such as an intercept, cannot be permuted.
        if _rank(_within(values, blocks)) == len(rows) and not _has_level(values):
            where = f" within {listing(used)}" if used else ""
            return scheme(f"{unit_name} permuted{where}", tested=moving, blocks=blocks)
    return scheme(f"signs flipped for {unit_name}", tested=moving, blocks=None)


def _has_level(values: Array) -> bool:
    """Whether the mean of orthonormal columns, which no permutation changes, is a part of what they test."""
    return bool(np.sum(values.sum(1) ** 2) / values.shape[1] > 1e-6)
