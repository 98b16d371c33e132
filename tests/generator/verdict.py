"""Fit a case, run every check, and say how it went."""

import re
import traceback
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import sparse_columns

import mixedglm as mg
from generator import afterwards, optimum
from generator.design import Design
from generator.generalized import Frailty

# The warnings that tell the user not to take the estimates at face value.
DOUBTS = (mg.ConvergenceWarning, mg.SeparationWarning, mg.IdentifiabilityWarning, mg.InferenceWarning)


class Verdict(NamedTuple):
    outcome: str  # "ok", "refused", "no maximum", "not converged" or "miss".
    reasons: tuple = ()  # Each starts with its kind and a colon.


class Trial:
    """A case, its fit, and what the checks learn about them."""

    def __init__(self, case, caught, design=None):
        self.case, self.design, self.caught = case, design or Design(case), caught
        self.rng = np.random.default_rng([case.seed, 1])
        self.rows = self.rng.permutation(len(case.data))[:9]
        self.new = case.table(self.rows)
        self.fit = self.unconverged = self.higher = None
        self.is_regular, self.allowance, self.doubts = True, 0.0, []

    @staticmethod
    def fit_to(case):
        keywords = case.keywords | ({"cov": case.cov} if case.cov else {})
        return getattr(mg, case.kind)(case.formula, case.table(), **keywords).fit(**case.options)

    def warned(self, kinds):
        return [str(warning.message) for warning in self.caught if issubclass(warning.category, kinds)]

    def checks(self, every):
        if hasattr(self.design, "checks"):
            return self.design.checks
        first = optimum.check_fixed_point if self.case.method == "pql" else optimum.check_maximum
        costly = [check for at, check in enumerate(afterwards.COSTLY_CHECKS) if (self.case.seed + at) % every == 0]
        return [first, *afterwards.CHECKS, *costly]

    def run(self, every):
        try:
            fit = self.fit = self.fit_to(self.case)
        except ValueError as error:
            return self._refusal(error)
        if not fit.converged:
            if told := self.warned(mg.ConvergenceWarning):
                if "no maximum" in told[0] and optimum.is_unbounded(self):
                    return Verdict("no maximum", (f"fit: {told[0]}",))
                return Verdict("not converged", (f"fit: {told[0]}",))
            return Verdict("miss", ("silence: not converged, and no warning",))
        fit.bse  # noqa: B018 (some warnings wait until the curvature is needed)
        self.doubts = self.warned(DOUBTS)
        self.term_tests = cache(partial(afterwards.term_tests, fit))
        params = dict(fit.params)
        if self.case.method == "pql" and not self.design.terms:
            params["sigma"] = np.sqrt(fit.scale)
        self.labels = self.design.labels(params)
        if None in self.labels or len(self.labels) != len(params) or fit.nobs != len(self.design.y):
            found, expected = f"{list(params)} of {fit.nobs} rows", f"{self.design.names} of {len(self.design.y)}"
            return Verdict("miss", (f"parameters: {found}, not {expected}",))
        # The correlations of an effect with no variance may be NaN.
        self.theta = np.array([0.0 if np.isnan(params[name]) else params[name] for name in self.labels])
        if "fitted" in self.case.variance_function:
            self.design.residuals.covariate = optimum.flat(self.design, fit.fittedvalues)
        reasons = []
        for at, check in enumerate(self.checks(every)):
            try:
                # Only the dense search may overflow unremarked.
                with np.errstate(all=None if at else "ignore"):
                    reasons += check(self)
            except Exception as error:
                reasons.append(crash(check.__name__, error))
        reasons += [f"stray warning: {text}" for text in self._stray()[:1]]
        if reasons:
            return Verdict("miss", tuple(reasons))
        return (
            Verdict("not converged", (f"{self.unconverged}: did not converge",)) if self.unconverged else Verdict("ok")
        )

    def _stray(self):
        """Clean data give no cause for a warning about them, nor for one from numpy."""
        package = Path(mg.__file__).parent
        return [
            f"{warning.message} ({Path(warning.filename).name}:{warning.lineno})"
            for warning in self.caught
            if issubclass(warning.category, mg.CollinearityWarning)
            or (warning.category is RuntimeWarning and Path(warning.filename).is_relative_to(package))
        ]

    def _refusal(self, error):
        case, design, message = self.case, self.design, str(error)
        if isinstance(error, np.linalg.LinAlgError):
            return Verdict("miss", (crash("fit", error),))
        if not set(re.findall(r"\w+", message)) & {*case.used, *case.keywords, *case.options}:
            return Verdict("miss", (f"refusal without a name: {message}",))
        # Laplace's method in a gamma effect needs a mode, which a group with no counts may lack.
        no_mode = (case.kind, case.method) == ("poisson_gamma", "laplace") and Frailty(design).totals.min() < 1
        # A term that repeats a residual correlation differs from it only by the weights or the other variances.
        plain = (
            Design(replace(case, arguments={}, variance_by=None, variance_function=()))
            if "duplicates" in message
            else design
        )
        if plain.is_identified and not no_mode:
            return Verdict("miss", (f"refusal without cause: {message}",))
        return Verdict("refused", (f"refused: {message}",))


def crash(where, error):
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"crash in {where}: {error!r} ({Path(frame.filename).name}:{frame.lineno})"


def judge(case, report=None, every=1, design=None):
    """`report`, if given, is called with the finished trial. Each costly check is made on one seed in `every`.

    A variant brings its own `design`, which lists the checks that know it.
    """
    with warnings.catch_warnings(record=True) as caught, sparse_columns() if case.is_sparse else nullcontext():
        warnings.simplefilter("always")
        trial = Trial(case, caught, design)
        try:
            verdict = trial.run(every)
        except Exception as error:
            verdict = Verdict("miss", (crash("fit", error),))
        if report:
            report(trial)
    return verdict
