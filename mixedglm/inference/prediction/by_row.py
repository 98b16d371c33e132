"""A value for each fitted row, whether the fit holds its rows or they lie in partitions."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.partitioned.passes import map_rows
from mixedglm.fitting.partitioned.rows import partition_design
from mixedglm.inference.prediction.effects import predicted_effects, term_roots


def row_values(fit: Fit, purpose: str, function: Callable[[Fit], Array]) -> Any:
    """Labelled, and for partitions lazy. `function` may read the estimates, the effects and their covariances."""
    if not fit.is_partitioned:
        return fit.rows(purpose).labelled(function(fit))
    return map_rows(fit.partitioned.partitions.data, partial(_on_partition, _portable(fit), function), ())


def row_total(fit: Fit, function: Callable[[Fit], Array]) -> float:
    if not fit.is_partitioned:
        return float(function(fit).sum())
    return fit.partitioned.partitions.reduce(partial(_partition_total, _portable(fit), function), math.fsum)


def _portable(fit: Fit) -> Fit:
    """All that a worker needs."""
    return replace(
        fit.without_rows(), memo={needed.__name__: needed(fit) for needed in (predicted_effects, term_roots)}
    )


def _on_partition(fit: Fit, function: Callable[[Fit], Array], frame: pd.DataFrame) -> Any:
    design = partition_design(fit.spec, frame)
    return design.labelled(function(replace(fit, design=design)) if design.size else np.empty(0))


def _partition_total(fit: Fit, function: Callable[[Fit], Array], frame: pd.DataFrame) -> float:
    return float(_on_partition(fit, function, frame).to_numpy().sum())
