"""The most influential rows or levels, as a short table."""

from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm.inference.diagnostics.influence import Deletions
from mixedglm.report.tables.render import Document, TextTable, number

_SHOWN = 10


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def most_influential(found: Deletions) -> Document:
    cooks, dfbetas, unit = found.cooks_distance.to_numpy(), found.dfbetas.to_numpy(), found.unit
    # Without a free fixed effect there is no distance, and leverage gives the order.
    order = np.lexsort((-found.leverage.to_numpy(), -np.nan_to_num(cooks, nan=-1.0)))[:_SHOWN]
    rows = []
    for at in order:
        cells = [label_text(found.sizes.index[at]), str(found.sizes.iloc[at])][: 1 + (found.by is not None)]
        cells += [number(found.leverage.iloc[at]), number(cooks[at])]
        if np.isnan(dfbetas[at]).all():
            rows.append([*cells, "", ""])
        else:
            largest = int(np.nanargmax(np.abs(dfbetas[at])))
            rows.append([*cells, number(dfbetas[at, largest]), found.dfbetas.columns[largest]])
    header = ["row"] if found.by is None else [found.by, "rows"]
    header += ["leverage", "Cook's distance", "largest DFBETAS", "of"]
    how = f"Refitted without each {unit}."
    if found.method == "one-step":
        how = "A one-step approximation, which can understate a large change; method='refit' is exact."
    notes = [f"{how} A positive DFBETAS says that the {unit} raises the estimate."]
    if len(order) < len(cooks):
        notes.append(f"The {len(order)} most influential of {len(cooks):,} {unit}s; summary_frame() has them all.")
    if len(found.failed):
        notes.append(f"The model has no estimate without {listing(found.failed)}.")
    title = "Influence of each row" if found.by is None else f"Influence of each level of {found.by}"
    return Document(title, [TextTable(header, rows, (0, len(header) - 1))], notes)
