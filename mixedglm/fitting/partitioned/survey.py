"""The pass that conditions a generalized model's columns and checks its response."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.families.base import Response
from mixedglm.fitting.partitioned.likelihood import merge_extremes
from mixedglm.fitting.partitioned.passes import Partitions
from mixedglm.fitting.partitioned.products import Triangles
from mixedglm.fitting.partitioned.rows import read_rows
from mixedglm.formula.design import Spec
from mixedglm.formula.matrix import Matrix
from mixedglm.formula.response import are_shares, check_varies


@dataclass
class Survey:
    """`triangles` has a block for each predictor's fixed effects, then for each random term.

    `ranges` is (2, 3): the extremes of the response, of the mean's offset and of the trials.
    """

    triangles: Triangles
    ranges: Array
    offsets: frozenset[str] = frozenset()
    is_proportion: bool = True
    is_rounded: bool = False

    @classmethod
    def of(cls, spec: Spec, matrices: list[Matrix], frame: pd.DataFrame) -> "Survey":
        design, evaluator = read_rows(spec, frame)
        if not design.size:
            return cls(Triangles.of_blocks(design, []), np.repeat([[np.inf], [-np.inf]], 3, axis=1))
        blocks = [matrix.build(evaluator) for matrix in (*matrices, *(term.matrix for term in spec.random))]
        response, is_proportion = Response(design.y, design.trials), design.spec.is_proportion
        values = response.observed, design.offsets.get("mean", 0.0), response.size
        ranges = np.array([[np.min(own), np.max(own)] for own in values]).T
        shares = evaluator.raw(spec.request.responses[0]) if is_proportion and spec.response_levels is None else None
        is_rounded = shares is not None and not are_shares(np.asarray(shares, float), np.asarray(response.size))
        return cls(Triangles.of_blocks(design, blocks), ranges, frozenset(design.offsets), is_proportion, is_rounded)

    @classmethod
    def merge(cls, parts: list["Survey"]) -> "Survey":
        return cls(
            Triangles.merge([part.triangles for part in parts]),
            merge_extremes([part.ranges for part in parts]),
            frozenset().union(*(part.offsets for part in parts)),
            all(part.is_proportion for part in parts),
            any(part.is_rounded for part in parts),
        )


def survey(partitions: Partitions, spec: Spec, matrices: list[Matrix]) -> Survey:
    """It also settles whether the weights are trials, as they are only if every partition holds proportions."""
    spec.is_proportion, name = True, spec.request.response_name
    found = partitions.reduce(partial(Survey.of, spec, matrices), Survey.merge)
    spec.is_proportion = found.is_proportion
    check_varies(found.ranges[:, 0], None, name, found.ranges[:, 1])
    if found.is_proportion and found.is_rounded:
        message = "were rounded. Each is taken as the one whole count of its trials that rounds to it."
        warn(f"The proportions {name!r} {message}", DataWarning)
    return found
