"""The random part of a fit on the user's scale: predicted effects, their covariances, and the covariance of rows."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.effects import Structure
from mixedglm.families.predictors import prefix_of
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.random_terms import structure_of
from mixedglm.formula.columns import match_levels, read_column
from mixedglm.formula.design import Design, RandomTerm, by_outcome
from mixedglm.formula.groups import Grouping


@memoized
def predicted_effects(fit: Fit) -> list[Array]:
    """For each term, (effects, levels)."""
    return fit.likelihood.effects(fit.point) if fit.spec.random else []


@memoized
def effect_covariances(fit: Fit) -> dict[str, Array]:
    return fit.likelihood.effect_covariances(fit.point) if fit.spec.random else {}


@memoized
def term_roots(fit: Fit) -> list[Array]:
    """For each term, a matrix whose product with its transpose is the covariance of the effects."""
    return fit.likelihood.term_roots(fit.point.x)


def term_structures(fit: Fit) -> list[tuple[Structure, slice]]:
    """Each term's structure and its place among the parameters. They need no rows, and so are not conditioned."""
    found, start = [], sum(parameter.is_coefficient for parameter in fit.parameters)
    for term in fit.spec.random:
        structure = structure_of(term, np.eye(len(term.effects.names)))
        found.append((structure, slice(start, start := start + structure.size)))
    return found


def term_covariance(fit: Fit, at: int) -> pd.DataFrame:
    names, root = list(fit.spec.random[at].effects.names), term_roots(fit)[at]
    return pd.DataFrame(root @ root.T, names, names)


def grouping_named(fit: Fit, factor: str | None, also: Grouping | None = None) -> Grouping:
    """The grouping `factor`, or the only one."""
    groupings = ({also.name: also} if also else {}) | fit.spec.groupings
    if factor is None and len(groupings) == 1:
        return next(iter(groupings.values()))
    if factor not in groupings:
        known = f"The grouping factors are {listing(groupings)}" if groupings else "The model has no random effects"
        raise ValueError(f"{known}; got factor={factor!r}.")
    return groupings[factor]


def in_arm(fit: Fit, term: RandomTerm) -> Array:
    """Which levels have the term's effects: under `by=`, those with rows in its arm, or all if related."""
    size, members = fit.spec.groupings[term.group].size, term.effects.members
    return np.ones(size, bool) if members is None or term.is_related else np.isin(np.arange(size), members)


def effects_table(fit: Fit) -> pd.DataFrame:
    tables = []
    variances = {group: iter(np.einsum("iil->il", blocks)) for group, blocks in effect_covariances(fit).items()}
    for term, values, root in zip(fit.spec.random, predicted_effects(fit), term_roots(fit)):
        levels, names = fit.spec.groupings[term.group].levels, term.effects.names
        table = {
            "factor": term.group,
            "level": levels.take(np.tile(np.arange(len(levels)), len(names))),
            "term": np.repeat(np.array(names, object), len(levels)),
            "value": values.ravel(),
            "sd": np.concatenate([np.sqrt(np.abs(next(variances[term.group]))) * row.any() for row in root]),
        }
        rows = np.tile(in_arm(fit, term), len(names))
        tables.append(pd.DataFrame(table)[rows] if term.effects.arm else pd.DataFrame(table))
    if len({table["level"].dtype for table in tables}) > 1:
        tables = [table.astype({"level": object}) for table in tables]
    return (
        pd.concat(tables, ignore_index=True)
        if tables
        else pd.DataFrame(columns=["factor", "level", "term", "value", "sd"])
    )


def _first_spellings(fit: Fit) -> dict[str, str]:
    """For each column, the name of the first that is the same product, as `a:b` is for `b:a`."""
    first: dict[tuple[str, frozenset[str]], str] = {}
    spellings = {}
    owners = [(predictor, part.matrix) for predictor, part in fit.spec.parts.items()]
    for predictor, matrix in owners + [(term.predictor, term.matrix) for term in fit.spec.random]:
        stems = [prefix_of(predictor) + stem for stem in by_outcome([""], fit.request.outcomes)]
        for product in filter(None, matrix.products):
            for stem, *pieces in itertools.product(stems, *(matrix.factors[f].names(r) for f, r in product)):
                name = stem + ":".join(pieces)
                spellings[name] = first.setdefault((stem, frozenset(pieces)), name)
    return spellings


def level_coefficients(fit: Fit, factor: str | None) -> pd.DataFrame:
    grouping = grouping_named(fit, factor)
    varying = {"mean", *(term.predictor for term in fit.spec.random)}
    places = [at for at, parameter in enumerate(fit.parameters) if parameter.kind in varying]
    names = [fit.names[at] for at in places]
    table = pd.DataFrame(np.tile(fit.values[places], (grouping.size, 1)), grouping.levels, names)
    spellings = _first_spellings(fit)
    own = [
        (term, values) for term, values in zip(fit.spec.random, predicted_effects(fit)) if term.group == grouping.name
    ]
    apart: dict[str, tuple[str, Array]] = {}
    for term, values in own:
        arms = {other.effects.arm: in_arm(fit, other) for other, _ in own if other.bar == term.bar}
        # A level with rows in several arms has a coefficient in each.
        has_several = np.sum(list(arms.values()), axis=0).max() > 1
        columns = fit.kind.effects.on_link_scale(values)
        for label, name, column in zip(term.effects.names, term.effects.plain_names, columns):
            name = spellings.get(name, name)
            # The array interface calls the intercept `const` among the fixed effects.
            name = "const" if name == "Intercept" and name not in table and "const" in table else name
            if has_several:
                apart[label] = name, np.where(in_arm(fit, term), column, np.nan)
            else:
                table[name] = table.get(name, 0.0) + column
    for label, (name, column) in apart.items():
        table[label] = table.get(name, 0.0) + column
    return table


def rows_of_level(fit: Fit, level: Any, factor: str | None) -> Array:
    """The observations at a level of `factor`; by default of the factor with fewest levels that has it."""
    design = fit.rows("marginal_cov")
    groupings = [*fit.spec.groupings.values(), *filter(None, [fit.spec.blocks])]
    candidates = [grouping_named(fit, factor, fit.spec.blocks)] if factor or not groupings else groupings
    column = read_column(pd.Series([level]), "level")[0]
    wanted = column if isinstance(column, np.ndarray) else column.levels
    for grouping in sorted(candidates, key=lambda grouping: grouping.size):
        if (code := match_levels(wanted, np.asarray(grouping.levels))[0]) >= 0:
            name = grouping.name
            rows = np.flatnonzero(
                design.has_level(name, code) if name in design.codes else group_codes(design, name) == code
            )
            _limits.check_memory(f"The covariance of {len(rows):,} rows", 6.0 * len(rows) ** 2, "Name a finer factor.")
            return rows
    raise ValueError(f"There is no level {level!r} in {listing(grouping.name for grouping in candidates)}.")


def group_codes(design: Design, name: str) -> Array:
    """Each observation's level of a grouping factor or of the residual's blocks."""
    if name in design.codes:
        return design.single_codes(name)
    assert design.blocks is not None
    return design.blocks.codes


def normal_nodes(count: int = 40) -> tuple[Array, Array]:
    points, weights = hermegauss(count)
    return points, weights / weights.sum()
