"""Fitting a chunk of responses: with the shared design where that is theirs, and otherwise with their own."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.fitting.many import Extra, batcher_of, estimate_many
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design
from mixedglm.formula.many_responses import Chunk, Responses
from mixedglm.inference.hypotheses.stacked import extras_for
from mixedglm.inference.many.collection import Collection
from mixedglm.inference.many.recoding import recoding_note
from mixedglm.inference.many.stack import Stack, joined, stack_of
from mixedglm.inference.many.template import STAND_IN, Template
from mixedglm.inference.resampling.replicates import check_workers, run_chunks

# From a design to the settings and the start that the user's options mean for it.
Settle = Callable[[Design], tuple[Settings, Array | None]]
_VALUES_IN_A_CHUNK = 2**22


@dataclass(eq=False)
class ChunkFits:
    """`shared` holds the fits with the shared design, and `own` the others. The rest is as in a `Collection`."""

    size: int
    shared: list[Stack] = field(default_factory=list)
    own: list[Stack] = field(default_factory=list)
    reasons: dict[int, str] = field(default_factory=dict)
    notes: dict[int, str] = field(default_factory=dict)


def _numbers_kept(template: Template) -> int:
    """For each response: mostly the covariance of the coefficients, and its derivatives for degrees of freedom."""
    fit = template.fit
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    has_derivatives = fit.settings.ddf == "satterthwaite" or fit.settings.is_kenward_roger
    return size**2 * (1 + has_derivatives * (len(fit.values) - size)) + 4 * len(fit.values)


def default_chunk_size(template: Template, count: int, n_jobs: Any, in_place: bool = False) -> int:
    """Small enough for memory, for every worker to have several chunks, and for the progress bar to move."""
    from joblib import effective_n_jobs

    check_workers(n_jobs)
    workers, fit = effective_n_jobs(n_jobs), template.fit
    most = 5000 if fit.kind.is_linear and batcher_of(fit.design, fit.settings) else 256
    # Long chunks share the steps of a search, and a view costs memory only if it has to be copied after all.
    rows = template.table.source_size // (8 if in_place and workers == 1 else 1)
    most = min(most, _VALUES_IN_A_CHUNK // max(rows, _numbers_kept(template)))
    return max(most if workers == 1 else min(most, -(-count // (4 * workers))), 1)


def workers_compute() -> bool:
    """Whether joblib's workers are those of a Dask cluster, which should read their chunks themselves."""
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


def fit_all(
    template: Template,
    start: Array | None,
    settle: Settle,
    responses: Responses,
    size: int,
    n_jobs: Any,
    progress: bool,
) -> Collection:
    count = len(responses.names)
    advice = "Fit fewer at a time, or make a factor with many levels a random term."
    _limits.check_memory(f"Keeping the fits of {count:,} responses", 2.0 * count * _numbers_kept(template), advice)
    jobs = (partial(_fit_chunk, template, start, settle, chunk) for chunk in responses.chunks(size, workers_compute()))
    found = Collection(template, responses.names, responses=responses)
    chunks = run_chunks(jobs, len(found), n_jobs, progress, lambda done: done[0].size)
    if shared := [stack for chunk in chunks for stack in chunk.shared]:
        found.stacks.append(joined(shared))
    for chunk in chunks:
        found.stacks += chunk.own
        found.reasons |= {at: _reworded(template, text) for at, text in chunk.reasons.items()}
        found.notes |= chunk.notes
    return found


def _reworded(template: Template, reason: str) -> str:
    """A single fit's message speaks of the stand-in, and may advise a left-hand side."""
    reason = reason.replace(f"{template.fit.request.response_name!r} ", "").replace(f" in {STAND_IN}", "")
    return re.sub(
        r"[A-Z][^.]*cbind\(successes, failures\).*", "Give the successes, with their trials as trials=.", reason
    )


def _fit_chunk(template: Template, start: Array | None, settle: Settle, chunk: Chunk) -> list[ChunkFits]:
    values = chunk.dense()
    found = ChunkFits(len(values))

    def fit(
        design: Design, settings: Settings, start: Array | None, y: Array, members: Array, into: list[Stack]
    ) -> Array:
        """Returns the members that this design cannot serve."""
        extras: list[Extra] = extras_for(settings)
        fits = estimate_many(design, settings, y, [*extras, "errors"] if extras else [], start)
        if (stack := stack_of(fits, chunk.start + members, found.reasons, found.notes)) is not None:
            into.append(stack)
            _note_losses(template, stack, found.notes)
        # Looking only at those that failed spares a pass over all the values.
        return members[[at for at in np.flatnonzero(~fits.converged) if np.isnan(y[at]).any()]]

    def fit_own(members: list[int]) -> None:
        """The first of them that has a design lends it to the others, which lack the same rows."""
        while members:
            position = chunk.start + members[0]
            for at in members:
                found.reasons.pop(chunk.start + at, None)
            try:
                design = template.design_for(values[members[0]])
                settings, own_start = settle(design)
            except (ValueError, np.linalg.LinAlgError) as error:
                found.reasons[position], members = str(error), members[1:]
                continue
            y = template.observations(design, values[members])
            y = np.vstack([design.y, y[1:] if _reads_alike(design, template) else np.full_like(y[1:], np.nan)])
            members = fit(design, settings, own_start, y, np.array(members), found.own).tolist()

    design, everyone = template.fit.design, np.arange(len(values))
    left = fit(design, template.fit.settings, start, template.observations(design, values), everyone, found.shared)
    patterns = defaultdict(list)
    for at in left.tolist():
        missing = template.missing(values[at])
        patterns[np.packbits(missing).tobytes() if missing.any() else at].append(at)
    for members in patterns.values():
        fit_own(members)
    return [found]


def _reads_alike(design: Design, template: Template) -> bool:
    """Weights are trials beside a proportion, but not beside other numbers."""
    return design.spec.is_proportion == template.fit.spec.is_proportion


def _note_losses(template: Template, stack: Stack, notes: dict[int, str]) -> None:
    if note := recoding_note(template.fit, stack.like):
        for at in stack.positions.tolist():
            notes[at] = f"{note} {notes.get(at, '')}".strip()
