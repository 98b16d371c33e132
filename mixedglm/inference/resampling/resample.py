"""New data sets made from the observed one: by residuals, or by whole groups."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.arms import with_members
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, Part
from mixedglm.formula.groups import Grouping
from mixedglm.inference.covariance.sandwich import dependence, outermost
from mixedglm.inference.prediction.effects import in_arm, predicted_effects, term_roots
from mixedglm.inference.prediction.fitted import linear_predictors, normalized_residuals, with_errors


def _standardised(values: Array) -> Array:
    """Centred, with the identity as covariance in the directions in which they vary."""
    values = values - values.mean(1, keepdims=True)
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    return np.sqrt(values.shape[1]) * (left * (sizes > 1e-8 * sizes.max())) @ right


def residual_responses(fit: Fit, draws: int, rng: np.random.Generator) -> Array:
    """Predicted effects and residuals are shrunk, so they are stretched to the fitted variances before resampling."""
    fit.spec.require_independent_levels("A residual bootstrap", "Use a parametric one.")
    effects = []
    for term, root, predicted in zip(fit.spec.random, term_roots(fit), predicted_effects(fit)):
        pool = root @ _standardised(np.linalg.lstsq(root, predicted[:, in_arm(fit, term)], rcond=1e-13)[0])
        effects.append(np.moveaxis(pool[:, rng.integers(pool.shape[1], size=(draws, predicted.shape[1]))], 0, 1))
    noise = rng.choice(_standardised(normalized_residuals(fit)[None])[0], (draws, fit.nobs))
    return with_errors(fit, linear_predictors(fit, fit.design, effects)["mean"], noise)


def independent_units(design: Design, purpose: str) -> Array:
    """The outermost groups, or the rows of a model that has none."""
    return outermost(design, purpose) if dependence(design) else np.arange(design.size)


def draw_units(units: Array, draws: int, rng: np.random.Generator) -> Array:
    """With replacement, as (draws, units)."""
    return np.array([rng.integers(units.max() + 1, size=units.max() + 1) for _ in range(draws)])


def resample_groups(design: Design, units: Array, drawn: Array) -> tuple[Design, Array]:
    """The `drawn` units. Each draw is a new group, as is all that is nested in it. Gives the rows too."""
    sizes = np.bincount(units)
    order = np.argsort(units, kind="stable")
    draw = np.repeat(np.arange(len(drawn)), sizes[drawn])
    within = np.arange(len(draw)) - np.repeat(np.cumsum(sizes[drawn]) - sizes[drawn], sizes[drawn])
    rows = order[(np.cumsum(sizes) - sizes)[drawn][draw] + within]

    def recode(codes: Array) -> tuple[Array, Array]:
        """New codes, and an observation of each."""
        _, example, new = np.unique(draw * (codes.max() + 1) + codes[rows], return_index=True, return_inverse=True)
        return new, example

    def regroup(grouping: Grouping, codes: Array, example: Array) -> Grouping:
        labels = [part[codes[rows[example]]] for part in grouping.components]
        return replace(grouping, components=[*labels, Labels(draw[example], np.arange(len(drawn)))])

    def take(values: Array | None) -> Array | None:
        return None if values is None else values[rows]

    spec = replace(design.spec, groupings={})
    other = Design(spec, design.table, design.y[rows], take(design.trials), take(design.weights))
    other.columns = {predictor: columns[:, rows] for predictor, columns in design.columns.items()}
    other.offsets = {predictor: values[rows] for predictor, values in design.offsets.items()}
    other.effects = {at: columns[:, rows] for at, columns in design.effects.items()}
    other.variance_codes = [codes[rows] for codes in design.variance_codes]
    other.covariates = [covariate.take(rows) for covariate in design.covariates]
    for name, codes in design.codes.items():
        other.codes[name], example = recode(codes)
        spec.groupings[name] = regroup(design.spec.groupings[name], codes, example)
    spec.random = [with_members(term, design.codes[term.group][rows], other.codes[term.group]) for term in spec.random]
    if blocks := design.blocks:
        codes, example = recode(blocks.codes)
        other.blocks = blocks.take(rows, codes)
        spec.blocks = spec.blocks and regroup(spec.blocks, blocks.codes, example)
    if design.row is None:
        other.table = design.table.take(rows)
    else:
        other.row, example = recode(design.row)
        other.outcome = take(design.outcome)
        other.table = design.table.take(design.row[rows[example]])
    spec.parts = {predictor: _rebased(other, predictor) for predictor in spec.parts}
    return other, rows


def _rebased(design: Design, predictor: str) -> Part:
    part = design.spec.parts[predictor].rebased(design.columns[predictor])
    if part is None:
        raise ValueError("The resample lacks a level of a fixed factor.")
    return part
