"""One model for many responses."""

import inspect
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count, flag, listing, suggestion
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, InferenceWarning, silenced, warn
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.categorical import Categorical
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import complete_rows
from mixedglm.formula.columns import as_numbers, read_column
from mixedglm.formula.design import Design
from mixedglm.formula.many_responses import Responses, names_columns, read_responses
from mixedglm.formula.parse import parse_formula
from mixedglm.formula.request import per_row_arguments, variables
from mixedglm.formula.response import placeholder_response
from mixedglm.formula.table import Source
from mixedglm.formula.vectors import library_of
from mixedglm.inference.many.chunks import default_chunk_size, fit_all
from mixedglm.inference.many.collection import Collection
from mixedglm.inference.many.template import STAND_IN, Template, left_side
from mixedglm.models.family_names import resolve
from mixedglm.models.glmm import GLMM
from mixedglm.models.lmm import LMM
from mixedglm.models.many_results import ManyResults, with_column

_TRIALS = "(trials)"
# The options of `fit` that mean the same for any rows and columns.
_PLAIN_OPTIONS = {"reml", "ddf", "approx", "nagq", "method", "maxiter"}


def fit_many(
    formula: str,
    data: Any,
    responses: Any,
    family: Any = "gaussian",
    link: Any = None,
    *,
    names: Any = None,
    trials: Any = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    **options: Any,
) -> ManyResults:
    """Fit one model to each of many responses, such as genes, voxels or electrodes.

    Each response gets what `lmm` or `glmm` would give it alone. A missing value drops that row for that response only.
    A response that cannot be fitted gets NaN and a reason, and never stops the rest.

    Parameters
    ----------
    formula : str
        A right-hand side, such as ``"~ treat + (1|donor)"``.
    data : DataFrame, polars or Arrow table, or dict
        The table whose columns the formula names.
    responses : array, table, SciPy sparse matrix, Dask array, or list of str
        A column for each response and a row for each row of `data`, or the names of columns of `data`. A DataFrame's
        rows are matched by their labels. The matrix is read a chunk at a time, and is not copied.
    family, link
        As for `glmm`. The Gaussian family with the identity link, and without `disp`, is fitted as by `lmm`.
    names : list, optional
        A name for each response. By default their column labels, or else numbers from 0.
    trials : str, int or array_like, optional
        For a binomial family, each row's trials. The responses then count the successes.
    n_jobs : int, optional
        joblib workers. The results do not depend on their number.
    chunk_size : int, optional
        The most responses that a worker holds at once. The results do not depend on it.
    progress : bool
        Whether a terminal or a notebook shows a progress bar, after a few seconds.
    **options
        Other arguments of `lmm` or `glmm`, such as `offset`, `weights`, `residual` and `zi`, and those of their `fit`,
        such as `reml`, `ddf` and `nagq`.

    Returns
    -------
    ManyResults
        Tables with a row for each response, tests, and each response's ordinary results.

    Raises
    ------
    ValueError
        If the formula has a left side, `responses` has another number of rows or holds no numbers, an option is
        unknown, or the design is one that a single fit would refuse.
    LimitError
        If the results would not fit in memory.

    Warns
    -----
    ConvergenceWarning
        Once, if any responses could not be fitted.
    InferenceWarning
        Once, if any fits are doubtful, as after separation.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
    >>> many = mg.fit_many("~ Days + (Days|Subject)", data, ["Reaction", "Speed"])
    >>> many.test("Days").round(2)
              statistic  num_df  den_df  pvalue  padj
    Reaction      45.85     1.0    17.0     0.0   0.0
    Speed         51.27     1.0    17.0     0.0   0.0
    >>> many["Reaction"].fe_params.round(1).tolist()
    [251.4, 10.5]
    """
    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~"):
        raise ValueError(f"fit_many takes a right-hand side only, such as '~ treat + (1|donor)', not {formula!r}.")
    if library_of(data) in ("dask", "dask_expr"):
        raise ValueError("fit_many needs data in memory, though its responses may be a Dask array. Call compute().")
    right_side = formula.strip().removeprefix("~").strip()
    source, (family, link) = Source(data), resolve(family, link)
    matrix = read_responses(responses, source, names)
    table = source.data
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame({name: source[name] for name in source.names}, source.index)
    if names_columns(responses, source):
        chosen = [responses] if isinstance(responses, str) else responses
        _check_not_predictors(right_side, chosen, source)
        table = table.drop(columns=[source.names[str(name)] for name in chosen])
    is_linear = (family, link) == ("gaussian", "identity") and options.get("disp") is None
    model_class: Any = LMM if is_linear else GLMM
    of_model, of_fit = _sorted_options(model_class, options)
    if not is_linear:
        of_model |= {"family": family, "link": link}
    totals = None if trials is None else _read_trials(trials, source, family)
    if totals is not None and not isinstance(trials, str):
        table, trials = with_column(table, _TRIALS, totals), _TRIALS
    build = partial(model_class.from_formula, f"{left_side(STAND_IN, trials)} ~ {right_side}", **of_model)
    stand_in = placeholder_response(family, len(table), totals)
    if isinstance(FAMILIES.get(family), Categorical):
        stand_in = _all_categories(matrix, len(table))
    model = _stand_in_model(build, table, stand_in, matrix)
    fit, start = _unfitted(model, of_fit)
    arrays = per_row_arguments(**{name: value for name, value in model._given.items() if name != "subset"})[1]
    template = Template(
        fit, complete_rows(fit.request, model._source, arrays, of_model.get("subset")), right_side, trials
    )
    size = (
        default_chunk_size(template, len(matrix.names), n_jobs, matrix.is_read_in_place)
        if chunk_size is None
        else count("chunk_size", chunk_size)
    )
    settle = partial(_settle, model_class, template, {name: of_fit[name] for name in of_fit if name != "cov_kwds"})
    fits = fit_all(template, start, settle, matrix, size, n_jobs, flag("progress", progress))
    _warn(fits)
    return ManyResults(fits, table, model._given)


def _check_not_predictors(right_side: str, responses: Any, source: Source) -> None:
    names = set(map(str, responses))
    others = tuple(name for name in source.names if name not in names)
    side = parse_formula(f"`{STAND_IN}` ~ {right_side}", others)[1]
    if both := [name for name in variables(side.expressions(), source.names) if name in names]:
        raise ValueError(f"The formula reads {listing(both)}, which cannot also be among the responses.")


def _sorted_options(model_class: Any, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the model, and those of its `fit`."""
    of_model = set(inspect.signature(model_class.from_formula).parameters) - {"formula", "data"}
    of_fit = set(inspect.signature(model_class.fit).parameters) - {"self"}
    for name in sorted(options.keys() - of_model - of_fit):
        if options[name] is not None or name not in ("exposure", "zi", "disp", "nominal", "residual"):
            function = model_class.__name__.lower()
            raise ValueError(
                f"{name!r} is no argument of {function} or of its fit.{suggestion(name, of_model | of_fit)}"
            )
    return tuple({name: options[name] for name in options if name in own} for own in (of_model, of_fit))  # type: ignore[return-value]


def _read_trials(trials: Any, source: Source, family: str) -> Array:
    if not FAMILIES[QUASI.get(family, family)].has_trials:
        raise ValueError(f"trials applies to a binomial family, not to {family}.")
    values = np.full(len(source.index), trials) if isinstance(trials, Real) else source.per_row(trials, "trials")
    column, missing = read_column(values, "trials")
    totals = np.where(False if missing is None else missing, np.nan, as_numbers(column, "trials"))
    is_fraction = (np.abs(totals - np.rint(totals)) > 1e-7) & (family not in QUASI)
    if (bad := (totals < 0) | np.isinf(totals) | is_fraction).any():
        raise ValueError(f"trials must be whole numbers of at least 0, not {listing(totals[bad][:1])}.")
    return totals


def _all_categories(responses: Responses, rows: int) -> Array:
    """A response that has every category of any of them."""
    found = np.unique(np.concatenate([np.unique(chunk.dense()) for chunk in responses.chunks(1 + 2**20 // rows)]))
    return np.random.RandomState(0).permutation(np.resize(found[np.isfinite(found)], rows))


def _stand_in_model(build: Any, table: pd.DataFrame, stand_in: Array, responses: Responses) -> Any:
    """The model of a made-up response, so that no real one's faults can stop the others."""
    try:
        return build(with_column(table, STAND_IN, stand_in))
    except ValueError as error:
        if "exposure" not in str(error):
            raise
        # Where the exposure is zero the stand-in must be too, and the real responses show where it may not be.
        for y in responses.chunk(0, min(len(responses.names), 50)).dense():
            try:
                return build(with_column(table, STAND_IN, np.where(y > 0, stand_in, 0)))
            except ValueError:
                continue
        raise


def _unfitted(model: Any, options: dict[str, Any]) -> tuple[Fit, Array | None]:
    """A fit that takes no step, which checks the options as a single fit would; and the start that they give."""
    maxiter = Settings().maxiter if options.get("maxiter") is None else count("maxiter", options["maxiter"], 0)
    with silenced(Warning), np.errstate(all="ignore"):
        fit = model.fit(**options | {"maxiter": 0})._fit
    start = None if options.get("start_params") is None else model._start(options["start_params"], fit.settings)
    return replace(fit, settings=replace(fit.settings, maxiter=maxiter), memo={}), start


def _settle(
    model_class: Any, template: Template, options: dict[str, Any], design: Design
) -> tuple[Settings, Array | None]:
    """What the options mean for a response that has a design of its own."""
    model = model_class.__new__(model_class)
    model._adopt(design)
    if options.keys() <= _PLAIN_OPTIONS:
        return template.fit.settings, None
    if (clusters := template.with_clusters(template.fit.settings, design).clusters) is not None:
        options = options | {"cov_kwds": {"groups": clusters}}
    fit, start = _unfitted(model, options)
    return fit.settings, start


def _warn(fits: Collection) -> None:
    for found, what, where, kind in (
        (fits.reasons, "could not be fitted, and get NaN", "reasons", ConvergenceWarning),
        (fits.notes, "have a doubtful fit", "notes", InferenceWarning),
    ):
        if found:
            first = min(found)
            example = f"{listing(fits.names[[first]])}: {found[first]}"
            warn(f"{len(found):,} of the {len(fits):,} responses {what}; see `{where}`. The first is {example}", kind)
