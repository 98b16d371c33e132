"""Many refits: drawn in seeded streams so that any number of workers gives one result, and batched if possible."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixedglm import _progress
from mixedglm._threads import single_blas_thread
from mixedglm._types import Array
from mixedglm._warnings import silenced
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.many import Fits, estimate_many
from mixedglm.formula.design import Design
from mixedglm.formula.response import check_varies
from mixedglm.inference.resampling.simulate import draw_responses

T = TypeVar("T")
# A chunk is one worker's task, so a thousand replicates should make several.
_MOST_IN_CHUNK = 250
_VALUES_IN_CHUNK = 2**19
SHORT_STREAM = 10


def chunk_size(fit: Fit) -> int:
    if fit.likelihood.batcher() is None:
        return 10
    return int(np.clip(_VALUES_IN_CHUNK // fit.nobs, 10, _MOST_IN_CHUNK))


def stream_size(fit: Fit) -> int:
    """How many responses come from one random stream. A seed's draws depend on this, so it must never change."""
    spec = fit.spec
    if not fit.kind.is_linear or len(spec.groupings) > 1 or fit.request.residual_text:
        return SHORT_STREAM
    if not all(structure.is_linear for structure, _ in fit.likelihood.layout.structures):
        return SHORT_STREAM
    effects = sum(len(term.effects.names) * spec.groupings[term.group].size for term in spec.random)
    numbers = max(effects * len(fit.values), fit.nobs)
    return int(np.clip(2**19 // numbers, SHORT_STREAM, 250))


def try_refit(fit: Fit, design: Design, thorough: bool = False) -> Fit | None:
    """None if the data do not allow the model or the fit does not converge."""
    try:
        check_varies(design.y, design.trials, "replicate", design.offsets.get("mean"))
        other = fit.refit(design, thorough)
    except (ValueError, np.linalg.LinAlgError):
        return None
    return other if other.converged else None


def refit_many(fit: Fit, responses: Array) -> Fits:
    """The model fitted to each row of `responses`."""
    return estimate_many(fit.design, fit.settings, responses, start=fit.finite_values, thorough=False)


def refit_all(fit: Fit, responses: Array) -> Iterator[Fit | None]:
    """As `refit_many`, one fit after another; None for one that failed."""
    if fit.likelihood.batcher() is None:
        # Each then comes with the likelihood that its search has built.
        return (try_refit(fit, fit.design.with_response(y)) for y in responses)
    fits = refit_many(fit, responses)
    return (fits.fit(at) if converged else None for at, converged in enumerate(fits.converged))


def _run_chunk(chunk: Callable[[], list[T]]) -> list[T]:
    with silenced(Warning), np.errstate(all="ignore"), single_blas_thread(), _progress.hiding_progress():
        return chunk()


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    try:
        rng = np.random.default_rng(seed)
    except TypeError:
        raise TypeError(f"seed must be a whole number or a NumPy Generator, not {seed!r}.") from None
    return np.random.SeedSequence(rng.integers(2**63, size=2).tolist())


def seeded_streams(total: int, size: int, seed: Any) -> list[tuple[int, np.random.Generator]]:
    """For `total` replicates in streams of at most `size`: each stream's count and generator."""
    sizes = [min(size, total - start) for start in range(0, total, size)]
    return list(zip(sizes, map(np.random.default_rng, seed_sequence(seed).spawn(len(sizes)))))


class Draws(NamedTuple):
    """`draw(count, rng)` gives a row for each replicate. A chunk takes as many whole streams as it can hold."""

    draw: Callable[[int, np.random.Generator], Array]
    stream_size: int
    chunk_size: int

    @classmethod
    def of_responses(cls, fit: Fit, draw: Callable[..., Array] = draw_responses) -> "Draws":
        return cls(partial(draw, fit), stream_size(fit), chunk_size(fit))

    def run(
        self, task: Callable[[Array], list[T]], total: int, seed: Any, n_jobs: Any, progress: bool = True
    ) -> list[T]:
        """Call `task` on each chunk of `total` draws, and join the results in order."""
        streams, step = seeded_streams(total, self.stream_size, seed), max(self.chunk_size // self.stream_size, 1)
        chunks = [partial(self._chunk, task, streams[at : at + step]) for at in range(0, len(streams), step)]
        return run_chunks(chunks, total, n_jobs, progress)

    def _chunk(self, task: Callable[[Array], list[T]], streams: list[tuple[int, np.random.Generator]]) -> list[T]:
        return task(np.concatenate([self.draw(*stream) for stream in streams]))


def check_workers(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a positive number of workers, or -1 for all cores, not {n_jobs!r}.")


def run_chunks(
    chunks: Iterable[Callable[[], list[T]]],
    total: int,
    n_jobs: Any,
    progress: bool,
    fits_in: Callable[[list[T]], int] = len,
) -> list[T]:
    """Call each chunk, taking only a few ahead, and join their results in order. They hold `total` fits."""
    from joblib import Parallel, delayed

    check_workers(n_jobs)
    jobs = (delayed(_run_chunk)(chunk) for chunk in chunks)
    results: list[T] = []
    began, bar, done = time.monotonic(), None, 0
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # Some backends, such as multiprocessing, only return all results at once.
        parallel = Parallel(n_jobs)
    for chunk in parallel(jobs):
        results += chunk
        done += fits_in(chunk)
        if bar is not None:
            bar.update(fits_in(chunk))
        elif progress and time.monotonic() - began > _progress.SECONDS_BEFORE_PROGRESS:
            bar = _progress.progress_bar(total=total, initial=done, unit="fit")
    if bar is not None:
        bar.close()
    return results
