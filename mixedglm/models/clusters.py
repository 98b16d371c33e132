"""`cov_type` and `cov_kwds` to the clusters of a sandwich."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.fitting.partitioned.clusters import outermost_group
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood
from mixedglm.fitting.settings import Settings
from mixedglm.formula.columns import as_labels, read_column
from mixedglm.formula.design import Design
from mixedglm.formula.table import Source
from mixedglm.inference.covariance.sandwich import CLUSTERED, HETEROSCEDASTIC, dependence, outermost, straddling


def with_sandwich(
    settings: Settings,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    design: Design,
    source: Source | None,
    partitioned: PartitionedLikelihood | None,
) -> Settings:
    """`source` is the user's table, where the model still has it."""
    options = dict(cov_kwds or {})
    groups = options.pop("groups", None) if cov_type in CLUSTERED else None
    if options:
        raise ValueError(f"cov_kwds has {listing(options)}, which cov_type={cov_type!r} does not take.")
    clusters: Array | None
    if partitioned and cov_type in ("CR0", "CR1"):
        name, clusters = _partitioned_clusters(partitioned, cov_type, groups)
    else:
        name, clusters = None, _clusters(design, source, cov_type, groups)
    if clusters is not None and not clusters.max():
        raise ValueError(f"{cov_type} needs at least two clusters.")
    return replace(settings, cov_type=cov_type, clusters=clusters, cluster_column=name)


def _clusters(design: Design, source: Source | None, cov_type: str, groups: Any) -> Array | None:
    if cov_type != "nonrobust" and not len(design.y):
        raise ValueError(f"cov_type={cov_type!r} needs the rows of the data, which this model does not hold.")
    if cov_type != "nonrobust":
        design.spec.require_independent_levels(f"cov_type={cov_type!r}", "Use the model's own errors.")
    if cov_type in HETEROSCEDASTIC and dependence(design):
        raise ValueError(f"{cov_type} takes rows as independent, which they are not here. Use CR0, CR1, CR2 or CR3.")
    if cov_type not in CLUSTERED:
        return None
    if groups is None:
        if not dependence(design):
            raise ValueError(f"{cov_type} without random effects needs cov_kwds={{'groups': ...}}.")
        clusters = outermost(design, cov_type)
    else:
        clusters = _read_groups(design, source, groups)
        if split := straddling(design, clusters):
            raise ValueError(f"Clusters must be independent, but levels of {listing(split)} span several of them.")
    return clusters


def _read_groups(design: Design, source: Source | None, groups: Any) -> Array:
    table = design.table
    if isinstance(groups, str) and groups in dependence(design):
        return dependence(design)[groups]
    if isinstance(groups, str) and groups in table.columns:
        return design.stack(as_labels(table.columns[groups]).codes)
    if isinstance(groups, str):
        if source is None:
            raise ValueError(f"There is no column {groups!r} in the model; pass the groups as an array.")
        column, missing = read_column(source[groups], groups)
        if table.positions is not None:
            column, missing = column[table.positions], None if missing is None else missing[table.positions]
    else:
        column, missing = read_column(table.align(groups, "groups"), "groups")
    if missing is not None and missing.any():
        raise ValueError(f"The clusters in cov_kwds are missing in {missing.sum():,} of the rows.")
    return design.stack(as_labels(column).codes)


def _partitioned_clusters(likelihood: PartitionedLikelihood, cov_type: str, groups: Any) -> tuple[str, Array]:
    """The name of the clusters, and a code for each."""
    spec = likelihood.design.spec
    if groups is None and not spec.groupings:
        raise ValueError(f"{cov_type} without random effects needs cov_kwds={{'groups': ...}}.")
    if groups is not None and not isinstance(groups, str):
        raise ValueError("With a Dask DataFrame, the groups in cov_kwds must be the name of a column.")
    found = likelihood.clusters(outermost_group(spec) if groups is None else groups)
    if found.straddling and groups is None:
        raise ValueError(f"{cov_type} needs independent groups, but {listing(spec.groupings)} are crossed.")
    if found.straddling:
        raise ValueError(
            f"Clusters must be independent, but levels of {listing(found.straddling)} span several of them."
        )
    return found.name, np.arange(len(found.labels))
