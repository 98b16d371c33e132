"""Simulation, refits and the bootstrap."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from mixedglm._checks import flag
from mixedglm.fitting.fit import Fit
from mixedglm.inference.diagnostics import criteria
from mixedglm.inference.resampling import simulate
from mixedglm.inference.resampling.bootstrap import Bootstrap, bootstrap
from mixedglm.models.results.estimates import Estimates


def _apply(statistic: Callable[[Any], Any], model_class: Any, fit: Fit) -> Any:
    return statistic(model_class._results(model_class._of(fit), fit)._wrapped())


class Resampling(Estimates):
    def simulate(self, nsim: int = 1, seed: Any = None, re: str = "new") -> pd.DataFrame:
        """Draw responses: a row for each observation and a column for each draw. `cbind` gives successes.

        Parameters
        ----------
        nsim : int
        seed : int or Generator, optional
        re : {"new", "fitted"}
            Draw new random effects, or keep the predicted ones.
        """
        return simulate.simulate(self._fit, nsim, seed, re)

    def refit(self, endog: Any) -> Any:
        """The same model, fitted in the same way to the response `endog`, such as a column of `simulate`."""
        fit = self._fit.refit(simulate.with_new_response(self._fit, endog), thorough=True)
        return type(self)(self.model._of(fit), fit)._announced()

    def bootstrap(
        self,
        nrep: int = 1000,
        kind: str = "parametric",
        statistic: Callable[[Any], Any] | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit to resampled data.

        Parameters
        ----------
        nrep : int
        kind : {"parametric", "residual", "group"}
            Simulate from the fit; resample rescaled residuals and random effects (linear models); or resample whole
            outermost groups, also called "cluster" or "case".
        statistic : callable, optional
            A function of the results that gives a number, an array, a dict or a Series. By default `params`.
        seed : int or Generator, optional
        n_jobs : int, optional
            joblib workers. The result does not depend on their number.
        progress : bool
            Show a progress bar in a terminal or notebook once a run has taken a few seconds.
        """
        if statistic is not None and not callable(statistic):
            raise ValueError(f"statistic must be a function of the results, not {statistic!r}.")
        function = None if statistic is None else partial(_apply, statistic, type(self.model))
        return bootstrap(self._fit, nrep, kind, function, seed, n_jobs, flag("progress", progress))

    def eic(self, nrep: int = 200, seed: Any = None, n_jobs: int | None = None) -> criteria.EIC:
        """The variance-reduced bootstrap information criterion, from resamples of whole groups, by ML.

        Parameters
        ----------
        nrep : int
        seed : int or Generator, optional
        n_jobs : int, optional
        """
        return criteria.eic(self._fit, nrep, seed, n_jobs)
