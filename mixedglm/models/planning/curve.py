"""Power by simulation, for studies of several sizes."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count, flag, listing, significance
from mixedglm._display import Displayed
from mixedglm._limits import LimitError
from mixedglm._warnings import ConvergenceWarning, IdentifiabilityWarning, InferenceWarning, warn
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.hypotheses import ddf
from mixedglm.inference.hypotheses.stacked import read_hypothesis
from mixedglm.inference.planning.determined import undetermined
from mixedglm.inference.planning.power import Outcome, crossing, curves_along, power_table, simulate_tests
from mixedglm.inference.resampling.replicates import check_workers
from mixedglm.inference.resampling.simulate import warn_of_weights
from mixedglm.models.planning.plan import Plan
from mixedglm.models.results import MixedResults
from mixedglm.models.standin import MixedLMResults
from mixedglm.report.plots.power import plot_power

_DEGREES = {"satterthwaite": "Satterthwaite's", "kenward-roger": "Kenward-Roger", "CR2": "CR2", "count": "counted"}


class PowerCurve(Displayed):
    """Power at each size, from `mixedglm.power`.

    Attributes
    ----------
    table : DataFrame
        A row for each size, and for each value of a parameter that varies; these are its index. `power` is the share
        of all the simulated studies that were significant, and `lower` and `upper` are its exact binomial 95% limits.
        `failed` counts the fits that did not converge, had an infinite estimate or gave no p-value: they count as not
        significant. `singular` counts the singular fits, which are tested as the others are. `nobs` is the
        number of observations.
    pvalues : DataFrame
        A row for each row of `table`, and a column for each simulated study; NaN where the fit failed.
    plans : list of Plan
        The study behind each row of `table`.
    alpha : float
        The level of the test.
    nrep : int
        The number of simulated studies of each size.

    Examples
    --------
    >>> import mixedglm as mg
    >>> pilot = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> curve = mg.power(pilot, "Days", levels={"Subject": [6, 12]}, nrep=10, seed=1)
    >>> curve.table[["power", "failed", "nobs"]]
             power  failed  nobs
    Subject
    6          1.0       0    60
    12         1.0       0   120
    """

    def __init__(
        self,
        plans: list[Plan],
        settings: pd.DataFrame,
        sizes: list[str],
        outcomes: list[list[Outcome]],
        alpha: float,
        test: str,
        notes: list[str],
    ) -> None:
        self.plans, self.alpha, self.nrep = plans, alpha, len(outcomes[0])
        self._settings, self._sizes, self._test, self._notes = settings, sizes, test, notes
        index = _index(settings)
        self.table = power_table(outcomes, alpha).assign(nobs=[plan._model.nobs for plan in plans]).set_axis(index)
        self.pvalues = pd.DataFrame(np.array([[outcome.pvalue for outcome in own] for own in outcomes]), index)

    def _display(self) -> list[str | pd.DataFrame]:
        model = self.plans[0]._model
        degrees = _DEGREES.get(ddf.method(model) or "") if model.kind.is_linear else None
        how = "Wald tests" + (f" with {degrees} degrees of freedom" if degrees else "")
        how += "" if model.settings.cov_type == "nonrobust" else f" and {model.settings.cov_type} errors"
        title = f"Power for {self._test} in {self.plans[0]._formula}"
        method = f"{how} at alpha = {self.alpha:g}; {self.nrep:,} simulated studies for each row"
        return [title, method, self.table.round(3), *self._notes]

    def _along(self, along: str | None, purpose: str, allowed: list[str]) -> str:
        if along is None and allowed:
            # The first of those that vary most.
            return max(allowed, key=lambda name: (name in self._sizes, self._settings[name].nunique()))
        if not allowed:
            raise ValueError(f"{purpose} needs several sizes. Give power a list of them in levels or rows.")
        if along not in allowed:
            raise ValueError(f"along must be one of {listing(allowed)}, not {along!r}.")
        return str(along)

    def _varying(self, names: Any) -> list[str]:
        return [name for name in names if self._settings[name].nunique() > 1]

    def size_for(self, power: float = 0.8, along: str | None = None) -> pd.DataFrame:
        """The least size that reaches a wanted power, interpolated between the sizes that were simulated.

        Parameters
        ----------
        power : float
            The power that is wanted.
        along : str, optional
            Which size to find, as the index of `table` names it; by default the one with the most values.

        Returns
        -------
        DataFrame
            A row for each combination of the other sizes and parameters. `size` is where the power reaches `power`,
            and `lower` and `upper` are where its Monte Carlo limits do. Each is missing if it lies outside the
            simulated sizes. Round `size` up to a number that the arms divide.

        Raises
        ------
        ValueError
            If `power` is not between 0 and 1, or only one size was simulated.

        Warns
        -----
        InferenceWarning
            If the simulated sizes all fall short, or all reach the power.

        Examples
        --------
        >>> import mixedglm as mg
        >>> pilot = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> curve = mg.power(pilot, "Days", levels={"Subject": [5, 80]}, params={"Days": 2}, nrep=20, seed=1)
        >>> bool(5 < curve.size_for(0.8).loc["Subject", "size"] < 80)
        True
        """
        wanted, along = _wanted(power), self._along(along, "size_for", self._varying(self._sizes))
        curves, others = curves_along(self._settings, along), self._settings.columns.drop(along)
        sizes, found = self._settings[along].to_numpy(), []
        for key, rows in curves:
            own = self.table.iloc[rows]
            found.append(
                [crossing(sizes[rows], own[name].to_numpy(), wanted, self.nrep) for name in ("power", "upper", "lower")]
            )
            if np.isnan(found[-1][0]):
                is_short = own["power"].iloc[-1] < wanted
                at = rows[-1 if is_short else 0]
                warn(
                    f"Power is {'only' if is_short else 'already'} {self.table['power'].iloc[at]:.3g} at "
                    f"{_describe({along: sizes[at], **dict(zip(others, key))})}. To find where it reaches {wanted:g}, "
                    f"simulate {'larger' if is_short else 'smaller'} sizes.",
                    InferenceWarning,
                )
        index = _index(pd.DataFrame([key for key, _ in curves], columns=others)) if len(others) else pd.Index([along])
        table = pd.DataFrame(found, index, ["size", "lower", "upper"]).astype("Int64")
        return table.rename_axis(columns=along) if len(others) else table

    def plot(self, along: str | None = None, power: float | None = 0.8, ax: Any = None) -> Any:
        """Power against a size or a parameter, with a line for each combination of the others.

        Parameters
        ----------
        along : str, optional
            What to put on the x axis, as the index of `table` names it; by default the size with the most values.
        power : float or None
            Where to draw a dashed line.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If `along` is not in the index of `table`.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> pilot = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = mg.power(pilot, "Days", levels={"Subject": [6, 12]}, params={"Days": 3}, nrep=10, seed=1).plot()
        """
        names = list(self._settings)
        along = self._along(along, "plot", (along is None and self._varying(names)) or names)
        title = f"Power for {self._test} at alpha = {self.alpha:g}"
        return plot_power(self.table, self._settings, along, None if power is None else _wanted(power), title, ax)


def power(
    plan: Any,
    test: Any,
    levels: Mapping[str, Any] | None = None,
    params: Any = None,
    nrep: int = 1000,
    *,
    rows: Any = None,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PowerCurve:
    """The power of a test, from simulated studies of several sizes.

    Each study is fitted with the options of the plan or of the pilot fit. Lists in `levels`, `rows` and `params` are
    crossed.

    Parameters
    ----------
    plan : Plan or results
        From `assume`; or a pilot fit, whose estimates are taken as true.
    test : str, array_like or (matrix, values)
        A term, tested as `anova` tests it; or a contrast as `wald_test` takes it, such as ``"arm[T.b] = arm[T.c]"``.
    levels : dict, optional
        For some grouping factors, a number of levels or a list of them. Whole levels are copied or left out, so that
        arms stay in proportion, crossed factors stay crossed, and nested levels come new with their parent.
    params : dict or Series, optional
        Values that replace the plan's or the pilot's, such as the least effect that matters. Each may be a list.
    nrep : int
        The number of simulated studies of each size.
    rows : dict, int or list, optional
        ``{"id": [5, 10]}`` gives each level of a column that many rows. Numbers alone count all the rows.
    alpha : float
        The level of the two-sided test.
    seed : int or Generator, optional
        Fixes the random draws.
    n_jobs : int, optional
        joblib workers. The result does not depend on their number.
    progress : bool
        Show a progress bar in a terminal or notebook once a run has taken a few seconds.

    Returns
    -------
    PowerCurve
        With `table`, `size_for` and `plot`.

    Raises
    ------
    ValueError
        If a name is unknown, a size cannot identify the model, the pilot does not hold its rows, or every fit fails.

    Warns
    -----
    ConvergenceWarning
        If some fits fail. They count as not significant.
    IdentifiabilityWarning
        If the likelihood is flat at some size, as with one cluster in each arm.
    InferenceWarning
        If the pilot did not converge or has an infinite estimate.

    Examples
    --------
    >>> import mixedglm as mg
    >>> design = {"clinic": [1, 1, 2, 2, 3, 3, 4, 4], "treat": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> params = {"Intercept": 0, "treat": 0.5, "sd(Intercept|clinic)": 0.3, "sigma": 1}
    >>> plan = mg.assume("y ~ treat + (1|clinic)", design, params)
    >>> curve = mg.power(plan, "treat", levels={"clinic": [10, 30]}, rows={"clinic": 12}, nrep=20, seed=1)
    >>> curve.table["nobs"]
    clinic  rows per clinic
    10      12                 120
    30      12                 360
    Name: nobs, dtype: int64
    """
    alpha, nrep, progress = significance(alpha), count("nrep", nrep), flag("progress", progress)
    check_workers(n_jobs)
    plan, notes = _as_plan(plan, params)
    _check_test(plan, test)
    warn_of_weights(plan._model)
    plans, settings, sizes = _variants(plan, levels, rows, params)
    for own, (_, setting) in zip(plans, settings.astype(object).iterrows()):
        if cause := undetermined(own._model):
            notes.append(f"With {_describe(setting.to_dict())}, the power is doubtful. {cause}")
            warn(notes[-1], IdentifiabilityWarning)
    outcomes = simulate_tests([own._model for own in plans], test, nrep, seed, n_jobs, progress)
    if reasons := Counter(outcome.reason for own in outcomes for outcome in own if outcome.reason):
        cause, total = reasons.most_common(1)[0][0], nrep * len(plans)
        if reasons.total() == total:
            raise ValueError(f"Every simulated study failed. {cause}")
        notes.append(f"{reasons.total():,} of {total:,} fits failed, and count as not significant. Most often: {cause}")
        warn(notes[-1], ConvergenceWarning)
    return PowerCurve(plans, settings, sizes, outcomes, alpha, test if isinstance(test, str) else "a contrast", notes)


def _as_plan(given: Any, params: Any) -> tuple[Plan, list[str]]:
    """The plan, and what a reader of its power should know of the pilot."""
    if isinstance(given, Plan):
        return given, []
    if isinstance(given, MixedLMResults) or isinstance(getattr(given, "_results", None), MixedLMResults):
        raise ValueError("power takes the results of MixedLM as results.lmm, which has mixedglm's names and tests.")
    if not isinstance(given, MixedResults):
        raise ValueError(f"power needs a plan from assume, or the results of a fit, not {type(given).__name__}.")
    fit, notes = given._fit, []
    plan = Plan._of(fit)
    for kind, message in immediate_findings(fit):
        if kind in ("convergence", "separation"):
            notes.append(f"The pilot's estimates are taken as true, but are doubtful. {message}")
            warn(notes[-1], InferenceWarning)
    replaced = params.keys() if isinstance(params, Mapping | pd.Series) else () if params is None else fit.names
    if stuck := [name for name in np.array(fit.names)[fit.on_boundary] if name not in replaced]:
        notes.append(f"The pilot has {listing(stuck)} on a boundary, which may overstate power. Set others in params.")
    return plan, notes


def _check_test(plan: Plan, test: Any) -> None:
    model = plan._model
    contrasts = read_hypothesis(model, test).contrasts
    if not contrasts[:, ~model.is_given].any():
        raise ValueError(f"There is nothing to test in {test!r}: its coefficients are held fixed or were dropped.")


def _choices(name: str, given: Any) -> list[Any]:
    values = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not values or not all(map(np.isscalar, values)) or len(set(values)) < len(values):
        raise ValueError(f"{name} needs a number, or a list of numbers that differ, not {given!r}.")
    return values


def _grid(choices: Mapping[Any, list[Any]]) -> list[dict[Any, Any]]:
    return [dict(zip(choices, chosen)) for chosen in itertools.product(*choices.values())]


def _variants(plan: Plan, levels: Any, rows: Any, params: Any) -> tuple[list[Plan], pd.DataFrame, list[str]]:
    """A plan for each combination, the sizes and varying parameters of each, and which of those are sizes."""
    if not isinstance(levels, Mapping | None):
        raise ValueError(f"levels must be a dict such as {{'id': [20, 40]}}, not {levels!r}.")
    if not isinstance(params, Mapping):
        plan, params = plan._assuming(params), {}
    levels = {name: _choices(f"levels[{name!r}]", given) for name, given in (levels or {}).items()}
    rows = rows if isinstance(rows, Mapping) else {} if rows is None else {None: rows}
    rows = {name: _choices("rows", given) for name, given in rows.items()}
    values = {name: _choices(f"params[{name!r}]", given) for name, given in params.items()}
    # Mistakes in params show before any design is built.
    for own in _grid(values):
        plan = plan._assuming(own)
    plans, settings, sizes = [], [], {}
    for own_levels, own_rows in itertools.product(_grid(levels), _grid(rows)):
        sizes = own_levels | {"rows" if name is None else f"rows per {name}": size for name, size in own_rows.items()}
        try:
            sized = plan.resize(own_levels, own_rows)
        except ValueError as error:
            kind = LimitError if isinstance(error, LimitError) else ValueError
            raise kind(f"With {_describe(sizes)}: {error}") from None
        sizes = sizes or _present_sizes(plan)
        for own in _grid(values):
            plans.append(sized._assuming(own) if own else sized)
            settings.append(sizes | {name: value for name, value in own.items() if np.iterable(params[name])})
    return plans, pd.DataFrame(settings), list(sizes)


def _present_sizes(plan: Plan) -> dict[str, int]:
    spec = plan._model.spec
    groupings = spec.groupings or ({spec.blocks.name: spec.blocks} if spec.blocks else {})
    return {name: grouping.size for name, grouping in groupings.items()} or {"rows": len(plan._model.design.table)}


def _index(settings: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(settings) if settings.shape[1] > 1 else pd.Index(settings.iloc[:, 0])


def _describe(setting: Mapping[Any, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in setting.items())


def _wanted(power: Any) -> float:
    if isinstance(power, bool) or not isinstance(power, int | float | np.floating) or not 0 < power < 1:
        raise ValueError(f"power must lie strictly between 0 and 1, not {power!r}.")
    return float(power)
