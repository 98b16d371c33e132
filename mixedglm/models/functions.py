"""Public functions that take models or results."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from mixedglm._checks import count, flag
from mixedglm.fitting.fit import Fit
from mixedglm.inference.hypotheses import lrtest as likelihood_ratio
from mixedglm.inference.resampling.simulate import draw_responses
from mixedglm.inference.resampling.study import FitWith, run_study, settings_grid
from mixedglm.models.base import MixedModel
from mixedglm.models.glmm import GLMM
from mixedglm.models.lmm import LMM
from mixedglm.models.results import MixedResults
from mixedglm.models.standin.results import as_native
from mixedglm.report.plots.coefficients import forest
from mixedglm.report.tables.side_by_side import ModelTable, side_by_side


def _as_fit(result: Any) -> Fit:
    """A statsmodels OLS, WLS or GLM is fitted again here, which puts it on our likelihood scale."""
    if isinstance(result := as_native(result), MixedResults):
        return result._fit
    model = getattr(result, "model", None)
    if type(model) not in (OLS, WLS, GLM):
        raise ValueError(
            f"Expected a mixedglm result, or a statsmodels OLS, WLS or GLM result, not {type(result).__name__}."
        )
    assert model is not None
    exog = pd.DataFrame(model.exog, columns=[f"x{at}" for at in range(model.exog.shape[1])])
    if not isinstance(model, GLM):
        weights = model.weights if np.ndim(model.weights) and np.any(model.weights != 1) else None
        return LMM(model.endog, exog, weights=weights).fit(reml=False)._fit
    weights = model.freq_weights * model.var_weights * getattr(model, "n_trials", 1)
    offset = model._offset_exposure if np.ndim(model._offset_exposure) else None
    weights = weights if np.any(weights != 1) else None
    return GLMM(model.endog, exog, family=model.family, weights=weights, offset=offset).fit()._fit


def lrtest(
    small: Any, large: Any, nsim: int = 0, seed: Any = None, *, n_jobs: int | None = None
) -> likelihood_ratio.LRTest:
    """The likelihood-ratio test of two nested fits, with the right null distribution on a boundary.

    REML fits with different fixed effects are refitted by ML, with a note.

    Parameters
    ----------
    small, large : results
        `small` may be a statsmodels OLS or GLM result.
    nsim : int
        How many statistics to simulate under the smaller model.
    seed : int or Generator, optional
        Fixes the random draws.
    n_jobs : int, optional
        joblib workers. The result does not depend on their number.

    Returns
    -------
    LRTest
        The statistic, its degrees of freedom and its p-values.

    Raises
    ------
    ValueError
        If the fits are not nested, are of different data, or lack a likelihood.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> small = mg.lmm("distance ~ age + (1|Subject)", data).fit()
    >>> large = mg.lmm("distance ~ age + (age|Subject)", data).fit()
    >>> test = mg.lrtest(small, large)
    >>> round(test.statistic, 2), round(test.pvalue, 3), test.mixture
    (4.37, 0.075, {1: 0.5, 2: 0.5})
    """
    return likelihood_ratio.lrtest(_as_fit(small), _as_fit(large), nsim, seed, n_jobs)


def _named(results: Sequence[Any], names: Sequence[str] | None) -> tuple[list[Any], list[str]]:
    if len(results) == 1 and isinstance(results[0], Mapping):
        results, names = list(results[0].values()), names or list(results[0])
    elif len(results) == 1 and isinstance(results[0], list | tuple):
        results = results[0]
    names = [f"model {at + 1}" for at in range(len(results))] if names is None else [str(name) for name in names]
    if not results or len(names) != len(results):
        raise ValueError(f"Expected one or more results and a name for each; got {len(results)} and {len(names)}.")
    return list(results), names


def compare(*results: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Fits of the same data in one table, each tested against the one before it if they are nested.

    Parameters
    ----------
    *results : results, or one list or dict of them
        The fits, from the smallest to the largest.
    names : list of str, optional
        A label for each fit; by default the dict's keys, or "model 1" and so on.

    Returns
    -------
    DataFrame
        npar, llf, aic, bic, statistic, df, pvalue and criterion. `attrs["notes"]` says what was refitted or not tested.

    Raises
    ------
    ValueError
        If the fits are of different data or lack a likelihood, or `names` has another length.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> small = mg.lmm("distance ~ age + (1|Subject)", data).fit()
    >>> large = mg.lmm("distance ~ age + (age|Subject)", data).fit()
    >>> mg.compare({"intercepts": small, "slopes": large})[["npar", "aic", "statistic", "pvalue"]].round(2)
                npar     aic  statistic  pvalue
    intercepts     4  455.00        NaN     NaN
    slopes         6  454.64       4.37    0.07
    """
    fits, labels = _named(results, names)
    return likelihood_ratio.compare([_as_fit(result) for result in fits], labels)


def model_table(
    *results: Any, names: Sequence[str] | None = None, digits: int = 3, stars: bool = False, title: str = ""
) -> ModelTable:
    """Fits side by side: fixed effects, variance components, group counts and fit.

    Parameters
    ----------
    *results : results, or one list or dict of them
        Those of statsmodels may be among them.
    names : list of str, optional
        A label for each fit; by default the dict's keys, or "model 1" and so on.
    digits : int
        The number of decimals.
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.
    title : str
        A heading for the table.

    Returns
    -------
    ModelTable
        A column for each fit. It prints as text, and writes HTML, LaTeX, CSV and Markdown.

    Raises
    ------
    ValueError
        If one of `results` is not a fit, or `names` has another length.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> small = mg.lmm("distance ~ age + (1|Subject)", data).fit()
    >>> large = mg.lmm("distance ~ age + (age|Subject)", data).fit()
    >>> print(mg.model_table(small, large, names=["intercepts", "slopes"]))
    ===============================================
                                intercepts   slopes
    -----------------------------------------------
    Intercept                       16.761   16.761
                                   (0.802)  (0.775)
    age                              0.660    0.660
                                   (0.062)  (0.071)
    -----------------------------------------------
    sd(Intercept|Subject)            2.115    2.327
    sigma                            1.432    1.310
    sd(age|Subject)                           0.226
    cor(Intercept,age|Subject)               -0.609
    -----------------------------------------------
    Levels of Subject                   27       27
    Observations                       108      108
    Method                            REML     REML
    Log-likelihood                 -223.50  -221.32
    AIC                             455.00   454.64
    BIC                             465.73   470.73
    ===============================================
    Standard errors in parentheses.
    """
    fits, labels = _named(results, names)
    models = [result._fit if isinstance(result, MixedResults) else result for result in fits]
    return side_by_side(models, labels, count("digits", digits), flag("stars", stars), title)


def plot_coefficients(
    *results: Any,
    names: Sequence[str] | None = None,
    terms: str | Sequence[str] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """The estimates of several fits with their Wald limits, a colour for each fit.

    Parameters
    ----------
    *results : results, or one list or dict of them
        Pooled results and those of statsmodels may be among them.
    names : list of str, optional
        A label for each fit; by default the dict's keys, or "model 1" and so on.
    terms : str or list of str, optional
        Names in `params`, or terms for all their coefficients. By default every coefficient but the intercepts.
    exponentiate : bool
        Draw ratios, on a logarithmic axis.
    alpha : float
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib Figure
        The figure that was drawn on.

    Raises
    ------
    ValueError
        If one of `results` is not a fit, no fit has a term, or a link gives no ratios to `exponentiate`.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> small = mg.lmm("distance ~ age + Sex", data).fit()
    >>> large = mg.lmm("distance ~ age + Sex + (age|Subject)", data).fit()
    >>> figure = mg.plot_coefficients({"least squares": small, "mixed": large})
    """
    fits, labels = _named(results, names)
    models = [result._fit if isinstance(result, MixedResults) else result for result in fits]
    return forest(models, labels, terms, exponentiate, alpha, ax)


def _simulated_model(fit: Fit, kind: type[MixedModel], rng: np.random.Generator) -> MixedModel:
    model = kind.__new__(kind)
    model._adopt(fit.design.with_response(draw_responses(fit, 1, rng)[0]))
    return model


def simulation_study(
    generator: Any,
    estimators: Mapping[str, Any] | Callable[[Any], Any] | None = None,
    truth: Mapping[str, float] | pd.Series | Callable[..., Mapping[str, float]] | None = None,
    settings: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    nrep: int = 500,
    *,
    seed: Any = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Bias, SD, RMSE, coverage and power of estimators, each with its Monte Carlo error.

    Parameters
    ----------
    generator : callable, model or results
        ``generator(rng, **setting)`` returns a data set. A model instead simulates its response at `truth`, and
        results at their estimates; the estimators then get the model with that response.
    estimators : dict or callable, optional
        By name, functions of a data set. Each returns a results object, a Series or dict of estimates, or a DataFrame
        with the columns estimate, lower, upper and pvalue. For a model, a dict of `fit` arguments will do.
    truth : dict or callable
        The true value of each parameter to report, or ``truth(**setting)``. For a model, all its parameters.
    settings : dict or list of dict, optional
        A dict of lists is crossed into a grid. For a model, a setting replaces values in `truth`.
    nrep : int
        Data sets for each setting. All estimators see the same ones.
    seed : int or Generator, optional
        Fixes the random draws.
    alpha : float
        The level of the tests, and one minus that of the intervals.
    n_jobs : int, optional
        joblib workers. The result does not depend on their number.

    Returns
    -------
    DataFrame
        A row for each setting, estimator and parameter. `failed` counts fits that raised, did not converge or have no
        finite estimate, and `fits` those used. A setting named like another column, such as sd, is `setting_sd`.

    Raises
    ------
    ValueError
        If `truth` is missing or names a parameter that no estimator reports, or a generator function has no
        `estimators`.

    Warns
    -----
    ConvergenceWarning
        If every fit of an estimator fails in a setting.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> study = mg.simulation_study(fit, {"REML": {}, "ML": {"reml": False}}, nrep=10, seed=1)
    >>> study.query("parameter == 'Days'")[["estimator", "truth", "fits"]].round(2)
      estimator  truth  fits
    1      REML  10.47    10
    5        ML  10.47    10
    """
    if isinstance(generator, MixedResults):
        generator, truth = generator.model, generator.params if truth is None else truth
    is_model = isinstance(generator, MixedModel)
    if truth is None or not (is_model or (callable(generator) and estimators is not None)):
        raise ValueError("simulation_study needs a model and truth, or a generator function, estimators and truth.")
    named = {"fit": {} if estimators is None else estimators} if not isinstance(estimators, Mapping) else estimators
    functions = {name: FitWith(how) if isinstance(how, Mapping) else how for name, how in named.items()}
    scenarios = []
    for setting in settings_grid(settings):
        values = dict(truth(**setting) if callable(truth) else truth)
        if is_model:
            values |= {} if callable(truth) else setting
            generate: Any = partial(_simulated_model, generator._at(values), type(generator))
        else:
            generate = partial(generator, **setting)
        scenarios.append((setting, generate, values))
    return run_study(scenarios, functions, nrep, seed, alpha, n_jobs, is_model)
