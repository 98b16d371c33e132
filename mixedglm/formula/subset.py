"""A design on some of its observations, with the same columns and so the same parameters."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.formula.design import Design
from mixedglm.formula.groups import Grouping


def _renumbered(codes: Array) -> tuple[Array, Array]:
    """Codes without gaps, and the old code of each."""
    occurs = np.bincount(codes) > 0
    return (np.cumsum(occurs) - 1)[codes], np.flatnonzero(occurs)


def _with_levels(grouping: Grouping, levels: Array) -> Grouping:
    return replace(grouping, components=[labels[levels] for labels in grouping.components])


def subset_of(design: Design, rows: Array) -> Design | None:
    """None if the observations `rows` cannot determine every parameter for want of a level or a column."""

    def take(values: Array | None) -> Array | None:
        return None if values is None else values[rows]

    spec = replace(design.spec, groupings={}, parts={})
    other = replace(design, spec=spec, y=design.y[rows], codes={})
    other.trials, other.weights, other.outcome = take(design.trials), take(design.weights), take(design.outcome)
    other.columns = {predictor: columns.take(rows, 1) for predictor, columns in design.columns.items()}
    other.offsets = {predictor: values[rows] for predictor, values in design.offsets.items()}
    other.effects = {at: columns.take(rows, 1) for at, columns in design.effects.items()}
    other.members = {name: members.take(rows) for name, members in design.members.items()}
    other.variance_codes = [codes[rows] for codes in design.variance_codes]
    other.covariates = [covariate.take(rows) for covariate in design.covariates]
    for codes in design.variance_codes if design.outcome is None else [*design.variance_codes, design.outcome]:
        if not np.bincount(codes[rows], minlength=codes.max() + 1).all():
            return None
    for name, codes in design.codes.items():
        if name in design.spec.related:
            other.codes[name], spec.groupings[name] = codes[rows], design.spec.groupings[name]
            continue
        other.codes[name], levels = _renumbered(codes[rows])
        if len(levels) < min(2, design.spec.groupings[name].size):
            return None
        spec.groupings[name] = _with_levels(design.spec.groupings[name], levels)
    if blocks := design.blocks:
        codes, levels = _renumbered(blocks.codes[rows])
        other.blocks = blocks.take(rows, codes)
        spec.blocks = spec.blocks and _with_levels(spec.blocks, levels)
        if blocks.visits and len(np.unique(np.asarray(other.blocks.times))) < len(blocks.visits):
            return None
    if design.row is not None:
        other.row, rows = _renumbered(design.row[rows])
    other.table = design.table.take(rows)
    for predictor, whole in design.spec.parts.items():
        if (part := whole.rebased(other.columns[predictor])) is None:
            return None
        spec.parts[predictor] = part
    return other
