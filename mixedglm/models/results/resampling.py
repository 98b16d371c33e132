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
        """Draw responses from the fitted model.

        Parameters
        ----------
        nsim : int
            The number of draws.
        seed : int or Generator, optional
            Fixes the random draws.
        re : {"new", "fitted"}
            Draw new random effects, or keep the predicted ones.

        Returns
        -------
        DataFrame
            A row for each observation and a column for each draw. A ``cbind`` of successes and failures gives
            successes.

        Raises
        ------
        ValueError
            If the fit does not hold its rows, or drawn effects give a mean that the family cannot have.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> fit.simulate(3, seed=1).shape
        (56, 3)
        """
        return simulate.simulate(self._fit, nsim, seed, re)

    def refit(self, endog: Any) -> Any:
        """The same model, fitted in the same way to another response.

        Parameters
        ----------
        endog : array_like
            A value for each observation, such as a column of `simulate`.

        Returns
        -------
        results
            Of the same class as these.

        Raises
        ------
        ValueError
            If `endog` has another length, or a value that is missing or impossible under the family.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> seconds = mg.datasets.load("sleepstudy")["Reaction"] / 1000
        >>> fit.refit(seconds).fe_params.round(3).tolist()
        [0.251, 0.01]
        """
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
            The number of replicates.
        kind : {"parametric", "residual", "group"}
            Simulate from the fit; resample rescaled residuals and random effects (linear models); or resample whole
            outermost groups, also called "cluster" or "case".
        statistic : callable, optional
            A function of the results that gives a number, an array, a dict or a Series. By default `params`.
        seed : int or Generator, optional
            Fixes the random draws.
        n_jobs : int, optional
            joblib workers. The result does not depend on their number.
        progress : bool
            Show a progress bar in a terminal or notebook once a run has taken a few seconds.

        Returns
        -------
        Bootstrap
            The replicates, with their standard errors and limits.

        Raises
        ------
        ValueError
            If `kind` does not apply to the model, the fit does not hold its rows, or every replicate fails.

        Warns
        -----
        ConvergenceWarning
            If some replicates fail. They are left out.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> boot = fit.bootstrap(20, statistic=lambda refit: refit.icc(), seed=1)
        >>> boot.estimate.round(2)
        adjusted      0.59
        unadjusted    0.42
        dtype: float64
        >>> boot.params.shape
        (20, 2)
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
            The number of resamples.
        seed : int or Generator, optional
            Fixes the random draws.
        n_jobs : int, optional
            joblib workers. The result does not depend on their number.

        Returns
        -------
        EIC
            The criterion and its Monte Carlo error.

        Raises
        ------
        ValueError
            If the grouping factors are crossed, or the fit lacks a likelihood or its rows.

        Warns
        -----
        ConvergenceWarning
            If some resamples fail. They are left out.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> result = fit.eic(20, seed=1)
        >>> round(result.llf, 1), result.failed
        (-897.0, 0)
        """
        return criteria.eic(self._fit, nrep, seed, n_jobs)
