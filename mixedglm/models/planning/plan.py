"""A study that has not been run: its design, its assumed parameters and its analysis."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mixedglm._checks import count, listing, suggestion
from mixedglm._display import Displayed
from mixedglm._warnings import DataWarning, MixedGLMWarning, silenced, warn
from mixedglm.fitting.fit import Fit
from mixedglm.formula.request import variables
from mixedglm.formula.unobserved import with_placeholder
from mixedglm.inference.planning.assumed import Assumed, read_params
from mixedglm.inference.planning.resize import Study, resized
from mixedglm.inference.resampling.simulate import simulate
from mixedglm.models.family_names import resolve
from mixedglm.models.glmm import GLMM
from mixedglm.models.lmm import LMM
from mixedglm.models.poisson_gamma import PoissonGamma


class Plan(Displayed):
    """A design with assumed parameters, from `mixedglm.assume`. `mixedglm.power` takes it.

    Examples
    --------
    >>> import mixedglm as mg
    >>> design = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "t": [0, 1] * 4}
    >>> mg.assume("y ~ t + (1|id)", design, {"Intercept": 0, "t": 0.5, "sd(Intercept|id)": 1, "sigma": 1})
    Plan: y ~ t + (1|id)
    8 observations; 4 levels of id
                      assumed
    Intercept             0.0
    t                     0.5
    sd(Intercept|id)      1.0
    sigma                 1.0
    """

    def __init__(self, model: Assumed, formula: str) -> None:
        self._model, self._formula = model, formula

    @classmethod
    def _of(cls, pilot: Fit) -> "Plan":
        """The pilot's design and analysis, with its estimates taken as true."""
        model = Assumed.of(pilot.rows("power"), pilot.settings).at(pilot.all_values)
        return cls(model, pilot.request.formula or "a model from arrays")

    def _assuming(self, params: Any) -> "Plan":
        values = read_params(params, self._model.names, self.params.to_dict())
        return Plan(self._model.at(values), self._formula)

    def _display(self) -> list[str | pd.DataFrame]:
        design, request = self._model.design, self._model.request
        facts = [f"{design.size:,} observations"]
        facts += [f"{own.size:,} levels of {name}" for name, (own, _) in Study(design).groupings().items()]
        if not self._model.kind.has_gaussian_errors:
            facts.append(f"{request.family} family with {request.link} link")
        facts += [f"residuals {request.residual_text}"] * bool(request.residual_text)
        facts += [f"{rows:,} rows dropped for {reason}" for reason, rows in design.table.dropped.items()]
        return [f"Plan: {self._formula}", "; ".join(facts), self.params.to_frame("assumed")]

    @property
    def params(self) -> pd.Series:
        """The assumed parameters, labelled as a fit's would be."""
        return pd.Series(self._model.values.copy(), self._model.names)

    @property
    def design(self) -> pd.DataFrame:
        """The rows of the study, with the columns that the model reads. A binomial family's `trials` are added."""
        design, request = self._model.design, self._model.request
        frame = design.table.frame()[variables(request.predictors(), design.table.columns)].copy()
        if design.trials is not None and not design.spec.is_proportion:
            frame["(trials)" if "trials" in frame else "trials"] = design.trials.round().astype(int)
        return frame

    def simulate(self, nsim: int = 1, seed: Any = None) -> pd.DataFrame:
        """Draw responses, each with new random effects.

        Parameters
        ----------
        nsim : int
            The number of draws.
        seed : int or Generator, optional
            Fixes the random draws.

        Returns
        -------
        DataFrame
            A row for each observation and a column for each draw. With trials it holds the successes, and for
            ``log(y) ~`` the logarithms.

        Raises
        ------
        ValueError
            If the parameters give a mean that the family cannot have.

        Examples
        --------
        >>> import mixedglm as mg
        >>> design = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "t": [0, 1] * 4}
        >>> params = {"Intercept": 1, "t": 0.5, "sd(Intercept|id)": 0.3}
        >>> plan = mg.assume("y ~ t + (1|id)", design, params, "poisson")
        >>> plan.design.assign(y=plan.simulate(seed=1)[0]).shape
        (8, 3)
        """
        return simulate(self._model, nsim, seed, "new")

    def resize(self, levels: Mapping[str, int] | None = None, rows: Mapping[str, int] | int | None = None) -> "Plan":
        """The same plan for a larger or a smaller study, as `mixedglm.power` makes it.

        Parameters
        ----------
        levels : dict, optional
            The number of levels of some grouping factors.
        rows : dict or int, optional
            The number of rows in each level of one column, or in all.

        Returns
        -------
        Plan
            With the same parameters and analysis.

        Raises
        ------
        ValueError
            If a name is no factor of the model, or a design of that size cannot identify the model.

        Examples
        --------
        >>> import mixedglm as mg
        >>> design = {"id": [1, 1, 2, 2, 3, 3], "arm": ["a", "a", "a", "a", "b", "b"]}
        >>> plan = mg.assume("y ~ arm + (1|id)", design, [0, 0.5, 1, 1])
        >>> plan.resize({"id": 30}, rows={"id": 5}).design.groupby("arm")["id"].agg(["nunique", "size"])
             nunique  size
        arm
        a         20   100
        b         10    50
        """
        if not isinstance(levels, Mapping | None):
            raise ValueError(f"levels must be a dict such as {{'id': 40}}, not {levels!r}.")
        levels = {name: count(f"The levels of {name!r}", size, 2) for name, size in (levels or {}).items()}
        given: Mapping[Any, Any] = rows if isinstance(rows, Mapping) else {} if rows is None else {None: rows}
        if len(given) > 1:
            raise ValueError(f"rows takes one column, not {listing(given)}.")
        within = {name: count("rows", size) for name, size in given.items()}
        if not levels and not within:
            return self
        model = self._model
        study = resized(Study(model.design, model.settings.clusters), levels, within)
        return Plan(
            Assumed.of(study.design, replace(model.settings, clusters=study.clusters)).at(model.values), self._formula
        )


def assume(
    formula: str,
    design: Any,
    params: Any = None,
    family: Any = "gaussian",
    *,
    trials: Any = None,
    eval_env: int | Mapping[str, Any] = 0,
    **options: Any,
) -> Plan:
    """A model with assumed parameters, for a study that has no response yet.

    Parameters
    ----------
    formula : str
        As for `lmm` and `glmm`. The response need not be a column, and is not read if it is one.
    design : DataFrame, polars or Arrow table, or dict
        A row for each observation that is planned. A few levels are enough, since `power` copies them.
    params : dict, Series or array
        Every parameter, labelled as `results.params` is. Leave it out, and the error lists their names. A quasi family
        also needs `sigma`, the root of its scale.
    family : str or statsmodels family
        Any of `glmm`'s, or "poisson_gamma". "gaussian" gives the model of `lmm`, unless `link` or `disp` is given.
    trials : int, str or array_like, optional
        The trials of a binomial family, unless the formula has them as in ``cbind(k, n - k)``.
    eval_env : int or mapping
        As for `lmm`.
    **options
        Arguments of the model, such as `link`, `zi`, `disp`, `residual`, `weights`, `offset` and `exposure`; and those
        of its `fit`, such as `ddf`, `nagq` and `cov_type`, which say how `power` analyses each simulated study.

    Returns
    -------
    Plan
        With `simulate` and `resize`.

    Raises
    ------
    ValueError
        If a parameter is missing, unknown or out of its range, an option does not apply, or the design cannot
        identify the model.

    Warns
    -----
    DataWarning
        If the design has the response with some values missing. Those rows are kept.

    Examples
    --------
    >>> import mixedglm as mg
    >>> design = {"ward": [1, 2, 3, 4], "arm": ["control", "control", "drug", "drug"]}
    >>> mg.assume("cured ~ arm + (1|ward)", design, family="binomial", trials=30)
    Traceback (most recent call last):
        ...
    ValueError: params needs a value for each parameter. The parameters are 'Intercept', 'arm[T.drug]',
    'sd(Intercept|ward)'.
    >>> params = {"Intercept": -0.5, "arm[T.drug]": 0.7, "sd(Intercept|ward)": 0.4}
    >>> mg.assume("cured ~ arm + (1|ward)", design, params, "binomial", trials=30).simulate(5, seed=1).shape
    (4, 5)
    """
    options = {name: value for name, value in options.items() if value is not None or name == "ddf"}
    kind, name = _model_class(family, options)
    of_model = set(inspect.signature(kind.from_formula).parameters) - {"formula", "data"}
    of_fit = set(inspect.signature(kind.fit).parameters) - {"self", "start_params"}
    for unknown in options.keys() - of_model - of_fit:
        known = sorted(of_model | of_fit)
        advice = suggestion(unknown, known) or f" They are {listing(known, 30)}."
        raise ValueError(f"{unknown!r} is no option of assume for the family {family!r}.{advice}")
    text, table = with_placeholder(formula, design, name, trials, options.get("exposure"), eval_env, params)
    model = kind.from_formula(
        text, table, eval_env=eval_env, **{key: options[key] for key in of_model & options.keys()}
    )
    dropped = model._design.table.dropped
    if causes := ", ".join(f"{rows:,} for {why}" for why, rows in dropped.items() if why.startswith("missing")):
        warn(f"Rows of the design are left out, at every size, which may upset its balance: {causes}.", DataWarning)
    analysis = {key: options[key] for key in of_fit & options.keys()}
    with silenced(MixedGLMWarning):
        # A fit of no steps checks the options as any fit does.
        settings = model.fit(**analysis | {"maxiter": 0})._fit.settings
    settings = replace(settings, maxiter=count("maxiter", analysis.get("maxiter", model._default.maxiter), 0))
    assumed = Assumed.of(model._design, settings)
    return Plan(assumed.at(read_params(params, assumed.names, settings.constraints.values)), formula)


def _model_class(family: Any, options: dict[str, Any]) -> tuple[Any, str]:
    """The class and the name of the family. `options` get the family and the link if the class takes them."""
    if isinstance(family, str) and family.lower().replace("-", "_") == "poisson_gamma":
        return PoissonGamma, "poisson"
    name, link = resolve(family, options.pop("link", None))
    if (name, link) == ("gaussian", "identity") and "disp" not in options:
        return LMM, name
    options |= {"family": name, "link": link}
    return GLMM, name
