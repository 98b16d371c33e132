"""Bar terms to columns and codes, and the checks that a term on its own must pass."""

import numpy as np

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.covariance.effects import ALL_STRUCTURES
from mixedglm.covariance.effects.base import Effects
from mixedglm.families.predictors import prefix_of
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, RandomTerm, by_outcome
from mixedglm.formula.expression import Expression
from mixedglm.formula.functions import Categorical
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator, Matrix
from mixedglm.formula.parse import Bar, bar_text, term_name
from mixedglm.formula.related.argument import with_all_levels
from mixedglm.formula.related.fields import coordinates, field_note, field_of
from mixedglm.formula.related.membership import learn_members
from mixedglm.formula.syntax import parse_expression
from mixedglm.formula.times import Times, continuous_unit, lag_note, usual_lag, whole_steps


def learn_term(design: Design, evaluator: Evaluator, bar: Bar, predictor: str) -> RandomTerm:
    """The term for all arms together, with its grouping added to the design."""
    spec, text, structure = design.spec, bar_text(bar), ALL_STRUCTURES[bar.structure]
    same = [name for name, grouping in spec.groupings.items() if set(grouping.expressions) == set(bar.group)]
    # A field is a factor of its own, whatever else is grouped by its coordinates.
    fields = [term.group for term in spec.random if term.bar.is_field]
    same = [] if bar.is_field else [name for name in same if name not in fields]
    if bar.is_field:
        if bar.label in fields:
            raise ValueError(f"The model has {bar.label} twice. Give a second field copies of the coordinates.")
        coordinates(bar, evaluator)
    group = same[0] if same else bar.label or term_name(bar.group)
    if not same and bar.members:
        if spec.request.correlation:
            raise ValueError(f"{text} cannot go with the residual correlation of {spec.request.residual_text}.")
        spec.groupings[group], members = learn_members(group, bar, evaluator)
        design.add_members(group, members)
    elif not same:
        spec.groupings[group], codes = Grouping.learn(group, bar.group, evaluator)
        if group in spec.request.cov:
            spec.groupings[group], codes = with_all_levels(spec.groupings[group], codes, spec.request.cov[group])
        design.codes[group] = design.stack(codes)
    terms, positions, spacing = bar.terms, None, 1.0
    if structure.needs_positions:
        time = _time_factor(bar, evaluator)
        terms = ((time,),)
    matrix = Matrix.learn(terms, evaluator)
    outcomes = spec.request.outcomes_of(predictor)
    if outcomes and bar.structure not in ("us", "diag"):
        raise ValueError(
            f"With several responses or categories a random term is unstructured or diagonal, which {text} is not."
        )
    size = matrix.size * max(len(outcomes), 1)
    advice = "Write a factor with many levels as a nested term, such as (1|g:f)."
    advice = "For so many times use residual='car1(t|g)', or round them." if structure.needs_positions else advice
    _limits.check(f"Effects per level in {text}", size, _limits.EFFECTS_PER_LEVEL, advice)
    if bar.structure == "us":
        advice = "Give it a structure, such as diag, cs or ar1."
        _limits.check(f"Covariance parameters in {text}", size * (size + 1) // 2, _limits.COVARIANCE_PARAMETERS, advice)
    if structure.has_loadings:
        rank = int(dict(bar.options)["d"])
        if rank > size:
            raise ValueError(f"In {text}, d={rank} is more than the number of effects, {size}.")
        count = size * rank - rank * (rank - 1) // 2
        _limits.check(f"Covariance parameters in {text}", count, _limits.COVARIANCE_PARAMETERS, "Use a smaller d.")
    if size < structure.fewest_effects:
        raise ValueError(f"{text} has one effect, and that structure needs at least two.")
    if structure.needs_positions:
        positions, spacing = _positions(design, bar, time, evaluator, spec.groupings[group].match(evaluator))
    prefix = prefix_of(predictor)
    names = tuple(prefix + name for name in by_outcome(matrix.names, outcomes))
    title = bar.title or "+".join(term_name(term) for term in bar.terms if term) or "Intercept"
    copies = len(outcomes) if spec.request.categories and outcomes else 1
    levels = spec.request.levels_of(group)
    if bar.is_field:
        levels = field = field_of(bar, spec.groupings[group])
        spacing = field.places.spacing
        spec.notes.append(field_note(field, group))
    return RandomTerm(bar, matrix, Effects(names, group, prefix + title, positions, spacing), predictor, levels, copies)


def _time_factor(bar: Bar, evaluator: Evaluator) -> Expression:
    if len(bar.terms) != 1 or len(bar.terms[0]) != 1:
        raise ValueError(f"{bar_text(bar)} needs one time and no intercept, as in {bar.structure}(0 + time|group).")
    time = bar.terms[0][0]
    if isinstance(evaluator.raw(time), Labels | Categorical):
        return time
    return parse_expression(f"C({time.code or (time.label if time.label.isidentifier() else f'`{time.label}`')})")


def _positions(design: Design, bar: Bar, time: Expression, evaluator: Evaluator, groups: Array) -> tuple[Array, float]:
    """Each level's position in time, and the usual lag within a group."""
    levels, text = evaluator.factors[time.label].levels, bar_text(bar)
    assert levels is not None
    times, rows = Times.read(time, levels, evaluator), evaluator.value(time)
    design.spec.notes += times.remarks(term_name(bar.terms[0]))
    counts = times.count()
    if ALL_STRUCTURES[bar.structure].measures_time:
        return _measured(design, text, times, rows, groups)
    if times.places is not None:
        return counts, usual_lag(counts[rows], groups)
    if steps := whole_steps(counts):
        positions, step = steps
    elif times.are_dates and ALL_STRUCTURES[bar.structure].allows_any_times:
        step = continuous_unit(usual_lag(counts[rows], groups))[1]
        positions = (counts - counts.min()) / step
    else:
        raise ValueError(f"The times in {text} are not whole multiples of one step, which that structure needs.")
    if times.are_dates:
        design.spec.notes.append(lag_note(text, times.scale(), step))
    return positions, max(usual_lag(positions[rows], groups), 1.0)


def _measured(design: Design, text: str, times: Times, rows: Array, groups: Array) -> tuple[Array, float]:
    """As `_positions`, in the times' own unit."""
    counts, unit = times.count(), 1.0
    if len(np.unique(counts)) < len(counts):
        raise ValueError(f"Two different labels in {text} stand for the same time.")
    if times.are_dates:
        unit = 1.0 if times.scale() == "month" else continuous_unit(usual_lag(counts[rows], groups))[1]
        design.spec.notes.append(lag_note(text, times.scale(), unit))
    # Whole numbers may be too narrow for their range.
    counts = counts.astype(float)
    positions = (counts - counts.min()) / unit
    return positions, min(usual_lag(positions[rows], groups), float(positions.max()))


def check_levels(design: Design) -> None:
    for name, grouping in design.spec.groupings.items():
        if grouping.size < 2:
            raise ValueError(f"The grouping factor {name!r} has only one level, so its variance cannot be estimated.")
