"""Permutation p-values for many responses, with family-wise error from the largest statistic (Westfall and Young)."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm._checks import count
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, InferenceWarning, warn
from mixedglm.fitting.many import estimate_many
from mixedglm.formula.design import Design
from mixedglm.formula.many_responses import Chunk
from mixedglm.formula.subset import subset_of
from mixedglm.inference.hypotheses.stacked import Hypothesis, extras_for, stacked_test
from mixedglm.inference.many.chunks import default_chunk_size, workers_compute
from mixedglm.inference.many.collection import Collection
from mixedglm.inference.many.schemes import Scheme, find_scheme
from mixedglm.inference.many.template import Template, row_positions
from mixedglm.inference.resampling.replicates import run_chunks, seed_sequence

_REPLICATES_IN_A_JOB = 50
# Statistics that differ by less than the optimiser's error are ties, and count against the response.
_TIE = 1 - 1e-4
_FEW_ARRANGEMENTS = 40


class _Tally(NamedTuple):
    """Of some responses and replicates. `largest` is for each replicate, and the other arrays for each response."""

    responses: slice
    replicates: slice
    observed: Array
    exceeded: Array
    fitted: Array
    largest: Array


def _statistics(
    template: Template,
    design: Design | None,
    hypothesis: Hypothesis,
    groups: list[tuple[Array, Array, Array]],
    size: int,
) -> Array:
    """The Wald statistic of each response. `groups` holds the members, rows and values of those with the same rows."""
    # The test is valid for any statistic that is found in the same way each time, so one search is enough.
    found, settings = np.full(size, np.nan), replace(template.fit.settings, restarts=False)
    if not settings.is_kenward_roger:
        # Degrees of freedom cost time, and the statistic does not need them.
        settings = replace(settings, ddf=None)
    for members, rows, y in groups if design else []:
        assert design is not None
        if own := design if len(rows) == design.size else subset_of(design, rows):
            own_settings = template.with_clusters(settings, own)
            fits = estimate_many(own, own_settings, y, extras_for(own_settings))
            found[members] = stacked_test(fits, hypothesis).statistic
    return found


def rearranged_statistics(
    template: Template, scheme: Scheme, hypothesis: Hypothesis, values: Array, wanted: Array, seeds: list[Any]
) -> tuple[Array, Array]:
    """Of the `wanted` rows of `values`: those observed, and those of each seed's design as (seeds, responses)."""
    design = template.fit.design
    y, missing = template.observations(design, values), np.isnan(values)[:, row_positions(design.table)]
    patterns = defaultdict(list)
    for at in np.flatnonzero(wanted).tolist():
        patterns[np.packbits(missing[at]).tobytes()].append(at)
    groups = []
    for members in patterns.values():
        rows = np.flatnonzero(~missing[members[0]])
        groups.append((np.array(members), rows, y[members][:, rows]))
    observed = _statistics(template, design, hypothesis, groups, len(y))
    designs = (scheme.draw(design, np.random.default_rng(seed)) for seed in seeds)
    drawn = np.array([_statistics(template, other, hypothesis, groups, len(y)) for other in designs])
    drawn[:, np.isnan(observed)] = np.nan
    return observed, drawn


def family_wise(observed: Array, largest: Array) -> Array:
    """The p-values of statistics, from the largest of each replicate."""
    largest = np.sort(largest[~np.isnan(largest)])
    return (1 + len(largest) - np.searchsorted(largest, _TIE * observed)) / (1 + len(largest))


def _tally(statistics: Callable[[Array], tuple[Array, Array]], chunk: Chunk, replicates: slice) -> list[_Tally]:
    observed, drawn = statistics(chunk.dense())
    responses = slice(chunk.start, chunk.start + len(observed))
    counts = np.sum(drawn >= _TIE * observed, axis=0), np.sum(~np.isnan(drawn), axis=0)
    return [_Tally(responses, replicates, observed, *counts, np.fmax.reduce(drawn, 1))]


def permutation_test(
    fits: Collection, given: Any, nrep: int, seed: Any, adjust: str, n_jobs: Any, progress: bool
) -> pd.DataFrame:
    template, responses, nrep = fits.template, fits.require_responses("A permutation test"), count("nrep", nrep)
    table = fits.test_table(fits.test(given), adjust)
    hypothesis, wanted = fits.hypothesis(given), table["statistic"].notna().to_numpy()
    scheme = find_scheme(template.fit, hypothesis, repr(given) if isinstance(given, str) else "the contrast")
    if (arrangements := scheme.log_arrangements()) <= np.log(_FEW_ARRANGEMENTS + 0.5):
        warn(
            f"There are only {np.exp(arrangements):.0f} arrangements with {scheme.description}, so no p-value can be "
            "small.",
            InferenceWarning,
        )
    seeds = seed_sequence(seed).spawn(nrep)
    size = default_chunk_size(template, len(fits) * -(-nrep // _REPLICATES_IN_A_JOB), n_jobs)

    def jobs() -> Iterator[Any]:
        for chunk in responses.chunks(size, workers_compute()):
            own = wanted[chunk.start : chunk.start + chunk.columns.shape[1]]
            for start in range(0, nrep, _REPLICATES_IN_A_JOB):
                some = slice(start, start + _REPLICATES_IN_A_JOB)
                statistics = partial(rearranged_statistics, template, scheme, hypothesis, wanted=own, seeds=seeds[some])
                yield partial(_tally, statistics, chunk, some)

    def refits(done: list[_Tally]) -> int:
        return len(done[0].observed) * len(done[0].largest)

    observed, largest = np.full(len(fits), np.nan), np.full(nrep, np.nan)
    exceeded, fitted = np.zeros((2, len(fits)))
    for tally in run_chunks(jobs(), len(fits) * nrep, n_jobs, progress, refits):
        observed[tally.responses] = tally.observed
        exceeded[tally.responses] += tally.exceeded
        fitted[tally.responses] += tally.fitted
        largest[tally.replicates] = np.fmax(largest[tally.replicates], tally.largest)
    is_tested = ~np.isnan(observed)
    own = np.where(is_tested, (1 + exceeded) / (1 + fitted), np.nan)
    # Failed refits could otherwise leave it below the response's own p-value.
    table["pperm"], table["pfwer"] = own, np.maximum(family_wise(observed, largest), own)
    failed = int(np.sum(nrep - fitted[is_tested]))
    table.attrs |= {"scheme": scheme.description, "nrep": nrep, "failed": failed}
    if untested := int(np.sum(wanted & ~is_tested)):
        warn(f"{untested:,} of the responses need a design of their own, and were not permuted.", InferenceWarning)
    if doubtful := int(is_tested[fits.doubtful(given)].sum()):
        warn(
            f"{doubtful:,} of the responses have `notes`. After separation the Wald statistic is near zero however "
            "strong the effect, so a large p-value is then no evidence against one.",
            InferenceWarning,
        )
    if failed > 0.01 * nrep * is_tested.sum():
        warn(f"{failed:,} of the {nrep * is_tested.sum():,} refits failed, and were left out.", ConvergenceWarning)
    return table
