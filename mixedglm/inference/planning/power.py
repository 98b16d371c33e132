"""Power by simulation: draw responses, fit and test each, and count."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.stats.proportion import proportion_confint

from mixedglm._types import Array
from mixedglm.fitting.many import Fits, batcher_of, estimate_many
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.hypotheses.stacked import extras_for, is_stackable, stacked_test
from mixedglm.inference.planning.assumed import Assumed
from mixedglm.inference.resampling.replicates import run_chunks, seed_sequence
from mixedglm.inference.resampling.simulate import draw_responses

# Responses are drawn in blocks with a seed each, and fitted in chunks of several blocks if they go in batches.
_BLOCK, _BLOCKS_IN_CHUNK, _NUMBERS_IN_CHUNK = 20, 25, 2**20


class Outcome(NamedTuple):
    """Of one simulated study. One that has a `reason` for failing has no p-value."""

    pvalue: float
    singular: bool
    reason: str


def simulate_tests(
    models: Sequence[Assumed], test: Any, nrep: int, seed: Any, n_jobs: Any, progress: bool
) -> list[list[Outcome]]:
    """For each model, `nrep` outcomes. All models take the same streams, so none depends on which others come too."""
    root, chunks = seed_sequence(seed), []
    for model in models:
        most = max(_NUMBERS_IN_CHUNK // model.nobs, 1)
        step = min(_BLOCK, most)
        blocks = [
            (min(step, nrep - at), np.random.SeedSequence(root.entropy, spawn_key=(at,))) for at in range(0, nrep, step)
        ]
        is_batched = is_stackable(model.settings) and batcher_of(model.design, model.settings) is not None
        together = min(_BLOCKS_IN_CHUNK, most // step) if is_batched else 1
        chunks += [
            partial(_outcomes, model, test, blocks[at : at + together]) for at in range(0, len(blocks), together)
        ]
    outcomes = run_chunks(chunks, nrep * len(models), n_jobs, progress)
    return [outcomes[at : at + nrep] for at in range(0, len(outcomes), nrep)]


def _outcomes(model: Assumed, test: Any, blocks: list[tuple[int, np.random.SeedSequence]]) -> list[Outcome]:
    responses = np.concatenate([draw_responses(model, count, np.random.default_rng(seed)) for count, seed in blocks])
    start = np.where(np.isinf(model.values), -4.0, model.values)
    # As in the bootstrap, a search that starts at the truth needs no other starts.
    fits = estimate_many(model.design, model.settings, responses, extras_for(model.settings), start, thorough=False)
    pvalues, reasons = stacked_test(fits, test).pvalue, fits.reasons.copy()
    reasons[fits.converged & np.isnan(pvalues)] = "The test has no p-value."
    for at in _may_be_separated(fits, model):
        if any(finding.kind == "separation" for finding in immediate_findings(fits.fit(at))):
            reasons[at] = "An estimate is not finite (separation)."
    is_random = np.array([parameter.kind in ("sd", "cor") for parameter in fits.parameters], bool)
    singular = np.count_nonzero(fits.on_boundary[:, is_random], axis=1) > 0
    return list(map(Outcome, np.where(reasons == "", pvalues, np.nan).tolist(), singular.tolist(), reasons))


def _may_be_separated(fits: Fits, model: Assumed) -> Array:
    """Asking a fit costs a pass over its rows, and a runaway estimate has a huge variance."""
    doubtful = fits.converged & ~fits.batched & (not model.kind.is_linear)
    if doubtful.any() and fits.covariance is not None and not (model.is_quasi and not model.spec.random):
        # Separation can drive a free scale to zero, and the variances with it.
        variances = np.einsum("...ii->...i", fits.covariance) / (fits.values[:, -1:] ** 2 if model.is_quasi else 1)
        doubtful &= ~((variances > 0) & (variances * model.nobs < 2500)).all(1)
    return np.flatnonzero(doubtful)


def power_table(outcomes: list[list[Outcome]], alpha: float) -> pd.DataFrame:
    """A fit that failed is a study that found nothing. The limits are Clopper and Pearson's, at 95%."""
    nrep, pvalues = len(outcomes[0]), np.array([[outcome.pvalue for outcome in own] for own in outcomes])
    found = np.sum(pvalues < alpha, axis=1)
    lower, upper = proportion_confint(found, nrep, method="beta")
    singular = [sum(outcome.singular for outcome in own) for own in outcomes]
    failed = np.isnan(pvalues).sum(1)
    return pd.DataFrame({"power": found / nrep, "lower": lower, "upper": upper, "failed": failed, "singular": singular})


def crossing(sizes: Array, power: Array, wanted: float, nrep: int) -> float:
    """The least whole size from which `power` stays at `wanted` or above; NaN if the rising `sizes` do not span it.

    The probit of power is nearly linear in the root of the size, so that is the scale of the interpolation.
    """
    short = np.flatnonzero(power < wanted)
    if not len(short) or short[-1] == len(sizes) - 1:
        return np.nan
    pair, edge = slice(short[-1], short[-1] + 2), min(0.5 / nrep, wanted / 2, (1 - wanted) / 2)
    root = np.interp(ndtri(wanted), ndtri(np.clip(power[pair], edge, 1 - edge)), np.sqrt(sizes[pair]))
    return float(np.ceil(root**2 - 1e-9))


def curves_along(settings: pd.DataFrame, along: Any) -> list[tuple[tuple[Any, ...], Array]]:
    """For each combination of the other settings: their values, and its rows in the order of `along`."""
    others = settings.drop(columns=along)
    keys = [tuple(row) for row in others.astype(object).to_numpy()]
    order = np.argsort(settings[along].to_numpy(), kind="stable")
    return [(key, np.array([at for at in order if keys[at] == key])) for key in dict.fromkeys(keys)]
