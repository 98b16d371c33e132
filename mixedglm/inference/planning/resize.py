"""A design with more or fewer levels of a factor, or rows within them.

Rows are copied with their columns as built, so `scale(x)` or a spline keeps the meaning that its coefficient assumes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing, suggestion
from mixedglm._codes import parents, positions_within
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks
from mixedglm.formula.arms import with_members
from mixedglm.formula.columns import Labels, as_labels, as_numbers
from mixedglm.formula.design import Design
from mixedglm.formula.groups import Grouping, combine_codes
from mixedglm.formula.parse import Side, term_name
from mixedglm.formula.random import check_levels
from mixedglm.formula.request import variables
from mixedglm.formula.residual import check_blocks, check_pairs
from mixedglm.formula.residual_syntax import correlation_text
from mixedglm.inference.planning.balance import Trait, choose_rows, choose_units

# The weights of what is kept in balance. Each is so far below the last that it only decides between equals.
_ARMS, _PARENTS, _PATTERNS, _COVARIATES = 1.0, 1e-3, 1e-6, 1e-8
# A number with more distinct values than this is balanced by its mean and variance.
_MOST_CATEGORIES = 12
_CLUSTERS = "clusters"


@dataclass(frozen=True)
class Study:
    """A design, and each observation's cluster if its analysis has a sandwich. Codes here are by row of the table."""

    design: Design
    clusters: Array | None = None

    def by_row(self, values: Array) -> Array:
        row = self.design.row
        return values if row is None else values[np.unique(row, return_index=True)[1]]

    def groupings(self) -> dict[str, tuple[Grouping, Array]]:
        design, spec = self.design, self.design.spec
        found = {name: (spec.groupings[name], self.by_row(codes)) for name, codes in design.codes.items()}
        if spec.blocks and design.blocks:
            found.setdefault(spec.blocks.name, (spec.blocks, self.by_row(design.blocks.codes)))
        return found

    def reads(self, grouping: Grouping) -> list[str]:
        return variables(grouping.expressions, self.design.table.columns)

    def predictors(self) -> list[str]:
        """The columns whose values have a meaning in the model, as the labels of a grouping factor have not."""
        request = self.design.request
        bars = [bar for side in request.sides.values() for bar in side.bars]
        terms = [term for side in request.sides.values() for term in side.terms] + [*request.residual.terms()]
        terms += [term for bar in bars for term in bar.terms]
        terms += [bar.by for bar in bars if bar.by]
        return variables(Side(tuple(terms)).expressions(), self.design.table.columns)

    def labels(self) -> list[str]:
        """The columns that only say which rows belong together."""
        names = [name for grouping, _ in self.groupings().values() for name in self.reads(grouping)]
        return [name for name in dict.fromkeys(names) if name not in self.predictors()]

    def column(self, name: str) -> Array:
        return as_labels(self.design.table.columns[name]).codes

    def factors(self) -> dict[str, Array]:
        """All that can have another number of levels."""
        found = {name: self.column(name) for name in self.labels()}
        for name, (grouping, codes) in self.groupings().items():
            if set(self.reads(grouping)) - set(self.predictors()):
                found[name] = codes
        if self.clusters is not None:
            found.setdefault(_CLUSTERS, self.by_row(self.clusters))
        return found


def resized(study: Study, levels: Mapping[str, int], rows: Mapping[str | None, int]) -> Study:
    """`levels` has the number of levels of some factors. `rows` has the rows in each level of one, or in all (None)."""
    if levels or rows:
        study.design.spec.require_independent_levels("Resizing a study", "Write each size into a design for assume.")
    factors = study.factors()
    for name in levels:
        _check_factor(study, name)
    # A factor comes after those that it is nested in, whose copies multiply its levels.
    for name in sorted(levels, key=lambda name: (factors[name].max(), name)):
        study = _with_levels(study, name, levels[name])
    for within, wanted in rows.items():
        study = _with_rows(study, within, wanted)
    for name, wanted in levels.items():
        if (left := study.factors()[name].max() + 1) != wanted:
            raise ValueError(f"The other sizes leave {left:,} levels of {name!r}, not {wanted:,}.")
    return _checked(study) if levels or rows else study


def _check_factor(study: Study, name: str) -> None:
    factors = study.factors()
    if name in factors:
        return
    known = f"levels takes {listing(factors)}." if factors else "The model has no grouping factor; use rows."
    if name in study.predictors():
        raise ValueError(
            f"{name!r} is a predictor, so new levels of it would need values or effects of their own. Write them "
            f"into a design for assume. {known}"
        )
    raise ValueError(f"{name!r} is no grouping factor of the model.{suggestion(name, factors)} {known}")


def _is_nested(fine: Array, coarse: Array) -> bool:
    return parents(fine, int(fine.max()) + 1, coarse) is not None


def _crossed(codes: list[Array]) -> Array:
    return combine_codes(codes, [int(own.max()) + 1 for own in codes])


def _categories_and_numbers(study: Study, most: float) -> tuple[list[Array], list[Array]]:
    """The codes of the predictors that are labels or have at most `most` values; and the other values of each row."""
    design, categories, numbers = study.design, [], []
    for name in study.predictors():
        column, codes = design.table.columns[name], study.column(name)
        if isinstance(column, Labels) or codes.max() < max(min(most, _MOST_CATEGORIES), 2):
            categories.append(codes)
        else:
            numbers.append(as_numbers(column, name))
    sizes = [design.trials, design.weights, *design.offsets.values()]
    return categories, numbers + [study.by_row(values) for values in sizes if values is not None]


def _traits(study: Study, units: Array) -> list[Trait]:
    categories, numbers = _categories_and_numbers(study, (units.max() + 1) / 2)
    others = [codes for codes in study.factors().values() if not _is_nested(codes, units)]
    arms, above = ([codes for codes in some if _is_nested(units, codes)] for some in (categories, others))
    once, each = 1 / np.bincount(units)[units], np.ones(len(units))
    # The fewer the categories, the more it matters if one has a unit too many.
    traits = [Trait(codes, once, _ARMS / (codes.max() + 1) ** 2) for codes in arms]
    traits += [Trait(codes, once, _PARENTS / (codes.max() + 1)) for codes in above]
    if len(arms) > 1:
        traits.append(Trait(cells := _crossed(arms), once, _ARMS / (cells.max() + 1) ** 2))
    # Counterbalancing shows in which conditions a unit meets each level of another factor.
    conditions = [_crossed(categories)] if categories else []
    patterns = conditions + [_crossed([codes, *conditions]) for codes in others]
    traits += [Trait(codes, each, _PATTERNS) for codes in patterns]
    moments = [each]
    for values in numbers:
        if np.ptp(values):
            standardised = (values - values.mean()) / values.std()
            moments += [standardised, standardised**2 - 1]
    return traits + [Trait(np.zeros(len(units), np.intp), values, _COVARIATES) for values in moments]


def _with_levels(study: Study, name: str, wanted: int) -> Study:
    units = study.factors()[name]
    _check_size(study, wanted / (units.max() + 1))
    chosen = choose_units(units, _traits(study, units), wanted)
    sizes, order = np.bincount(units), np.argsort(units, kind="stable")
    new = np.repeat(np.arange(wanted), sizes[chosen])
    rows = order[(np.cumsum(sizes) - sizes)[chosen][new] + positions_within(new)]
    other = _copied(study, rows, positions_within(chosen)[new], lambda codes: _is_nested(codes, units))
    if name in study.groupings():
        # Where labels start again in each school, school:class has new levels although class has none.
        last = [own for own in study.reads(study.groupings()[name][0]) if own in study.labels()][-1]
        if not _is_nested(study.column(last), units):
            for own, (grouping, codes) in study.groupings().items():
                if last in study.reads(grouping) and not _is_nested(codes, units):
                    raise ValueError(f"The levels of {name!r} follow from those of {own!r}. Give that in levels.")
            other.design.table.columns[last] = new + 1
    return other


def _with_rows(study: Study, name: str | None, wanted: int) -> Study:
    design, factors = study.design, study.factors()
    known = {own: study.column(own) for own in study.predictors()} | factors
    if name is not None and name not in known:
        raise ValueError(f"rows names {name!r}, but the model has only {listing(known, 12)}.{suggestion(name, known)}")
    units = np.zeros(len(design.table), np.intp) if name is None else known[name]
    _check_size(study, wanted * (units.max() + 1) / len(units))
    categories, numbers = _categories_and_numbers(study, _MOST_CATEGORIES)
    # The groups come first, so that each keeps its share of the rows.
    groups = sorted((codes for codes in factors.values() if _is_nested(codes, units)), key=np.max)
    groups = [codes for codes in groups if codes.max() + 1 < len(codes)]
    rows = choose_rows(units, [*groups, *sorted(categories, key=np.max), *factors.values(), *numbers], wanted)
    copies = positions_within(rows)
    if copies.any() and (bar := design.request.correlation) and design.blocks and design.blocks.times is not None:
        raise ValueError(
            f"{correlation_text(bar, term_name)} allows one row for each time, so rows cannot be repeated. "
            "Write the new times into a design for assume."
        )

    def is_renewed(codes: Array) -> bool:
        """An effect for each row stays one for each row."""
        return codes.max() + 1 == len(codes) and not _is_nested(units, codes)

    return _copied(study, rows, copies, is_renewed)


def _check_size(study: Study, factor: float) -> None:
    design = study.design
    width = sum(map(len, [*design.columns.values(), *design.effects.values()])) + len(design.table.columns)
    size = round(factor * design.size)
    _limits.check_memory(f"A design of {size:,} rows", 3.0 * size * (width + 4), "Ask for a smaller size.")


def _copied(study: Study, rows: Array, copies: Array, is_renewed: Callable[[Array], bool]) -> Study:
    """With these `rows` of the table. A factor that `is_renewed` has new levels for each number in `copies`."""
    design = study.design

    def recoded(codes: Array) -> Array:
        return as_labels(codes[rows] + (codes.max() + 1) * copies * is_renewed(codes)).codes

    columns = {name: column[rows] for name, column in design.table.columns.items()}
    columns |= {name: recoded(study.column(name)) + 1 for name in study.labels() if is_renewed(study.column(name))}
    table = replace(design.table, columns=columns, index=pd.RangeIndex(len(rows)), source_size=len(rows))
    spec = replace(design.spec, groupings={})
    other, observations = Design(spec, replace(table, positions=None, dropped={})), rows
    if design.row is not None:
        sizes = np.bincount(design.row)
        other.row = np.repeat(np.arange(len(rows)), sizes[rows])
        observations = (np.cumsum(sizes) - sizes)[rows][other.row] + positions_within(other.row)

    def take(values: Array | None) -> Array | None:
        return None if values is None else values[observations]

    def regrouped(codes: Array) -> Array:
        return other.stack(recoded(study.by_row(codes)))

    def numbered(grouping: Grouping, codes: Array) -> Grouping:
        return replace(grouping, components=[as_labels(np.arange(1, codes.max() + 2))])

    other.y, other.trials, other.weights = design.y[observations], take(design.trials), take(design.weights)
    other.outcome = take(design.outcome)
    other.columns = {predictor: own[:, observations] for predictor, own in design.columns.items()}
    other.offsets = {predictor: values[observations] for predictor, values in design.offsets.items()}
    other.effects = {at: own[:, observations] for at, own in design.effects.items()}
    other.variance_codes = [codes[observations] for codes in design.variance_codes]
    other.covariates = [covariate.take(observations) for covariate in design.covariates]
    other.codes = {name: regrouped(codes) for name, codes in design.codes.items()}
    spec.groupings = {name: numbered(design.spec.groupings[name], codes) for name, codes in other.codes.items()}
    spec.random = [with_members(t, design.codes[t.group][observations], other.codes[t.group]) for t in spec.random]
    if blocks := design.blocks:
        codes = regrouped(blocks.codes) if design.request.correlation or other.row is None else other.row
        other.blocks = blocks.take(
            observations, codes if design.spec.blocks or not design.request.correlation else None
        )
        spec.blocks = spec.blocks and numbered(spec.blocks, codes)
    return Study(other, None if study.clusters is None else regrouped(study.clusters))


def _checked(study: Study) -> Study:
    """Conditioned for its new rows, if they still determine every parameter."""
    design, spec = study.design, study.design.spec
    check_levels(design)
    if study.clusters is not None and not study.clusters.max():
        raise ValueError("A sandwich needs at least two clusters.")
    parts = {}
    for predictor, part in spec.parts.items():
        if (rebased := part.rebased(design.columns[predictor])) is None:
            raise ValueError(
                f"The rows no longer tell apart the effects of {listing(dict.fromkeys(part.column_terms))}."
            )
        parts[predictor] = rebased
    for grouping, codes in zip(spec.variance_levels, design.variance_codes):
        if (few := np.bincount(codes, minlength=grouping.size) < 2).any():
            raise ValueError(f"{grouping.name} {listing(grouping.levels[few])} has too few rows for its variance.")
    if design.row is not None:
        check_pairs(Blocks(design.row, design.outcome, design.request.outcomes), "The responses", "in one row")
    if design.blocks and design.request.correlation:
        check_blocks(design, design.blocks)
    return replace(study, design=replace(design, spec=replace(spec, parts=parts)))
