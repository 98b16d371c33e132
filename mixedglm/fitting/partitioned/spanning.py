"""A few rows that span the columns of several models, so that a linear relation holds on them only if on all rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import qr

from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood
from mixedglm.fitting.partitioned.passes import Partitions, join_frames
from mixedglm.fitting.partitioned.rows import partition_design
from mixedglm.formula.design import Design, Spec


def _design(spec: Spec, frame: pd.DataFrame) -> Design:
    """Without codes: so few rows say nothing of the groups."""
    return partition_design(spec, frame, with_codes=False)


def _spanning(specs: list[Spec], frame: pd.DataFrame) -> pd.DataFrame | None:
    frame = frame.reset_index(drop=True)
    designs = [_design(spec, frame) for spec in specs]
    index = designs[0].table.index
    if not all(design.table.index.equals(index) for design in designs):
        raise ValueError("The fits use different rows. Drop the rows that either lacks before fitting.")
    if not len(index):
        return None
    parts = [(d.y, d.trials, d.weights, *d.columns.values(), *d.offsets.values(), *d.effects.values()) for d in designs]
    columns = np.vstack([part for own in parts for part in own if part is not None])
    columns -= columns.mean(1, keepdims=True)
    columns = np.vstack([np.ones(len(index)), columns / (columns.std(1, keepdims=True) + 1e-300)])
    return frame.loc[index[qr(columns, mode="r", pivoting=True)[1][: len(columns)]]]


def _merge(specs: list[Spec], frames: list[pd.DataFrame]) -> pd.DataFrame | None:
    return _spanning(specs, join_frames(frames))


def spanning_designs(likelihoods: Sequence[PartitionedLikelihood]) -> list[Design]:
    first, specs = likelihoods[0], [likelihood.design.spec for likelihood in likelihoods]
    if any(likelihood.source._name != first.source._name for likelihood in likelihoods):
        raise ValueError("Fits to partitions can be compared only if they are of the same Dask DataFrame.")
    names = list(dict.fromkeys(name for likelihood in likelihoods for name in likelihood.partitions.data.columns))
    rows = Partitions(first.source[names]).reduce(partial(_spanning, specs), partial(_merge, specs))
    return [_design(spec, rows.reset_index(drop=True)) for spec in specs]
