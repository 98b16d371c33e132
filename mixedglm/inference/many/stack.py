"""Converged fits that share a design, with what their tests need and without their rows."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, silenced
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.fitting.many import Fits
from mixedglm.inference.covariance.estimates import coefficient_covariance, standard_errors
from mixedglm.inference.diagnostics.diagnosis import findings
from mixedglm.inference.hypotheses import ddf
from mixedglm.inference.hypotheses.stacked import is_stackable, read_hypothesis, single_test, stacked_test

# The findings that cast doubt on a fit's numbers. A boundary does not, and shows in the parameters.
_DOUBTS = ("separation", "flat", "accuracy")
_FOR_TESTS = ("coefficient_covariance", "satterthwaite_parts", "kenward_roger_parts", "bias_reduced")


@dataclass(eq=False)
class Stack:
    """The first axis of each array counts the fits.

    Attributes
    ----------
    like : Fit
        One of them, which has kept the degrees of freedom that the design alone determines.
    positions : ndarray
        Among all the responses.
    values, on_boundary, x, llf, iterations, errors, basis, covariance
        As in `Fits`.
    derivatives, theta_covariance : ndarray, optional
        As in a `Sensitivity`.
    memos : list of dict, optional
        Each fit's own ingredients, in place of the last three, under settings that cannot be stacked.
    """

    like: Fit
    basis: Array
    positions: Array
    values: Array
    on_boundary: Array
    x: Array
    llf: Array
    iterations: Array
    errors: Array
    covariance: Array | None = None
    derivatives: Array | None = None
    theta_covariance: Array | None = None
    memos: list[dict[str, Any]] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def fit(self, at: int) -> Fit:
        return replace(
            self.like,
            values=self.values[at].copy(),
            on_boundary=self.on_boundary[at].copy(),
            x=self.x[at].copy(),
            llf=float(self.llf[at]),
            iterations=int(self.iterations[at]),
            memo=self.like.memo | (self.memos[at] if self.memos else {}),
        )

    @property
    def sensitivity(self) -> Sensitivity | None:
        if self.covariance is None or self.derivatives is None or self.theta_covariance is None:
            return None
        return Sensitivity(self.covariance, self.derivatives, self.theta_covariance)

    def degrees(self) -> Array:
        """Of each fixed effect."""
        units = np.eye(self.like.fixed)
        if self.memos:
            return np.array([ddf.contrast_degrees(self.fit(at), units) for at in range(len(self))])
        if sensitivity := self.sensitivity:
            return ddf.matched_degrees(sensitivity, self.basis)
        return np.tile(ddf.contrast_degrees(self.like, units), (len(self), 1))

    def test(self, given: Any, typ: int | str) -> Array:
        """The members of `Tests`, as (members, fits)."""
        with silenced(InferenceWarning):
            if not self.memos:
                return np.array(stacked_test(self._as_fits(), given, typ, self.like))
            fits = map(self.fit, range(len(self)))
            return np.array([single_test(fit, read_hypothesis(fit, given, typ)) for fit in fits]).T

    def _as_fits(self) -> Fits:
        count = len(self)
        return Fits(
            design=self.like.design,
            settings=self.like.settings,
            responses=np.empty((count, 0)),
            parameters=self.like.parameters,
            values=self.values,
            on_boundary=self.on_boundary,
            x=self.x,
            llf=self.llf,
            converged=np.ones(count, bool),
            iterations=self.iterations,
            reasons=np.full(count, "", object),
            batched=np.zeros(count, bool),
            basis=self.basis,
            covariance=self.covariance,
            sensitivity=self.sensitivity,
        )


def stack_of(fits: Fits, positions: Array, reasons: dict[int, str], notes: dict[int, str]) -> Stack | None:
    """Of those that converged. The others' `reasons` and any `notes` of doubt are entered under their `positions`."""
    kept, is_stacked = fits.converged.copy(), is_stackable(fits.settings)
    reasons.update(zip(positions[~kept].tolist(), fits.reasons[~kept]))
    errors = np.full(fits.values.shape, np.nan) if fits.errors is None else fits.errors
    memos = []
    for at in np.flatnonzero(kept & ~(fits.batched & is_stacked)).tolist():
        try:
            fit = fits.fit(at)
            if doubts := [finding.message for finding in findings(fit) if finding.kind in _DOUBTS]:
                notes[int(positions[at])] = " ".join(doubts)
            if not is_stacked:
                errors[at] = standard_errors(fit)
                coefficient_covariance(fit)
                ddf.keep_degrees(fit)
                memos.append({name: fit.memo[name] for name in _FOR_TESTS if name in fit.memo})
        except (ValueError, np.linalg.LinAlgError) as error:
            kept[at], reasons[int(positions[at])] = False, str(error)
    if not kept.any():
        return None
    first = int(kept.argmax())
    found = (fits.values[first], fits.on_boundary[first], fits.x[first], float(fits.llf[first]))
    like = Fit(fits.design, fits.settings, fits.parameters, *found, fits.design.size, True, 0)
    if ddf.method(like) == "count":
        like.memo = dict(memos[0]) if memos else {}
        ddf.keep_degrees(like)
    arrays = [positions, fits.values, fits.on_boundary, fits.x, fits.llf, fits.iterations, errors]
    if is_stacked and fits.covariance is not None:
        arrays.append(fits.covariance)
    if is_stacked and fits.sensitivity is not None:
        arrays += [fits.sensitivity.derivatives, fits.sensitivity.theta_covariance]
    return replace(Stack(like.without_rows(), fits.basis, *(array[kept] for array in arrays)), memos=memos or None)  # type: ignore[arg-type]


def joined(stacks: list[Stack]) -> Stack:
    """Stacks of one design as one."""
    whole: dict[str, Any] = {}
    for name in (field.name for field in fields(Stack) if field.name not in ("like", "basis")):
        pieces = [getattr(stack, name) for stack in stacks]
        if pieces[0] is not None:
            whole[name] = [memo for piece in pieces for memo in piece] if name == "memos" else np.concatenate(pieces)
    return replace(stacks[0], **whole)
