"""The data side of `MixedLM`: its two constructors, and its views of the rows by group."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, Model
from statsmodels.regression.mixed_linear_model import MixedLM as StatsmodelsMixedLM
from statsmodels.regression.mixed_linear_model import VCSpec

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.models.standin import formulas
from mixedglm.models.standin.components import as_vcspec, read_components, rows_by_group
from mixedglm.models.standin.grouped import GroupedData, as_columns, as_floats, code_groups, complete_rows
from mixedglm.models.standin.likelihood import ScaledLikelihood
from mixedglm.models.standin.vc_formula import component_of

# What statsmodels' `from_formula` hands to a constructor. The spec changed its name between versions.
_SPECS = {"model_spec", "design_info"}
_FROM_FORMULA = {"formula", "missing_idx", *_SPECS}
_DERIVED = ("_likelihood", "exog_vc", "row_indices", "endog_li", "exog_li", "exog_re_li", "exog_re2_li")


class GroupedModel(StatsmodelsMixedLM):
    """statsmodels' constructor is not called: it splits every array by group, which is here done only on demand."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        use_sqrt: bool = True,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        if unknown := set(kwargs) - _FROM_FORMULA:
            raise ValueError(f"argument {min(unknown)} not permitted for MixedLM initialization")
        one_of("missing", missing, ("none", "drop", "raise"))
        endog = endog if isinstance(endog, pd.Series | pd.DataFrame) else np.asarray(endog)
        if not endog.ndim or endog.size != len(endog):
            raise ValueError(f"endog must be one column, but has shape {endog.shape}.")
        arrays = {"endog": endog, "exog": as_columns(exog, "exog", len(endog))}
        arrays |= {} if exog_re is None else {"exog_re": as_columns(exog_re, "exog_re", len(endog))}
        groups, codes, labels = code_groups(groups, len(endog))
        components = read_components(exog_vc, codes, labels)
        if not (kept := complete_rows(arrays, codes, components, missing)).all():
            present = np.bincount(codes[kept], minlength=len(labels)) > 0
            arrays, groups = {name: values[kept] for name, values in arrays.items()}, groups[kept]
            codes, labels = (np.cumsum(present) - 1)[codes[kept]], [g for g, has in zip(labels, present) if has]
            components = [component.restricted(kept, present) for component in components]
        LikelihoodModel.__init__(self, arrays["endog"], arrays["exog"], groups=groups, exog_re=None, **kwargs)
        self._init_keys += ["use_sqrt", "exog_vc"]
        if missing != "none":
            self.data.missing_row_idx = np.flatnonzero(~kept).tolist()
        self.nobs = self.n_totobs = len(codes)
        self.group_labels, self.n_groups, self._sizes = labels, len(labels), np.bincount(codes)
        effects = (
            as_floats(arrays["exog_re"], "exog_re")
            if "exog_re" in arrays
            else np.ones((self.nobs, int(not components)))
        )
        if not effects.size and not components:
            raise ValueError("The model has no random effects. Give exog_re a column, or add a variance component.")
        self._rows: GroupedData | None = GroupedData(
            as_floats(self.endog, "endog")[:, 0], as_floats(self.exog, "exog"), effects, codes, components
        )
        self.exog_re = self.data.exog_re = None if exog_re is None and components else effects
        self.k_fe, self.k_re, self.k_vc = self.exog.shape[1], effects.shape[1], len(components)
        self.k_re2 = self.k_re * (self.k_re + 1) // 2
        self.k_params = self.k_fe + self.k_re2
        self.use_sqrt, self.reml = use_sqrt, True
        self.fe_pen = self.cov_pen = self.re_pen = self._freepat = None
        self._group_name = "Group"
        self._formulas: dict[str, Any] | None = None
        self._namespace: dict[str, Any] = {}
        self._drop_cols = None
        if exog_re is None and not components:
            self._name_effects(["Group"])
            self.data.exog_re_names = ["Group Var"]
        else:
            given = arrays.get("exog_re")
            named = isinstance(given, pd.DataFrame) or getattr(given, "name", None) is not None
            self._name_effects(list(pd.DataFrame(given)) if named else [f"x_re{at + 1}" for at in range(self.k_re)])

    def _name_effects(self, names: list[Any]) -> None:
        pairs = zip(*np.tril_indices(len(names)))
        entries = [f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov" for i, j in pairs]
        self.data.exog_re_names, self.data.exog_re_names_full = names, entries
        self.data.variance_names = entries + [f"{component.name} Var" for component in self._grouped.components]
        self.data.param_names = [*self.exog_names, *self.data.variance_names]

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        use_sparse: bool = False,
        missing: str = "none",
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """A model from formulas, as `statsmodels.formula.api.mixedlm` takes them.

        Parameters
        ----------
        formula : str
            The response and the fixed effects. A formula is code, so it must come from someone you trust.
        data : DataFrame, dict or structured array
            The table whose columns the formulas name.
        re_formula : str, optional
            The correlated effects of each group. By default an intercept, or none if there is a `vc_formula`.
        vc_formula : dict, optional
            Variance components, by name. Each is evaluated within each group, and its columns share one variance.
        subset : array_like, optional
            A boolean mask or row labels.
        use_sparse : bool
            Whether `exog_vc` shows sparse matrices. The fit is sparse either way.
        missing : {"none", "raise", "drop"}
            Only "drop" allows missing values.
        *args
            `drop_cols`, the fixed-effects columns to leave out.
        **kwargs
            `groups`, a column's name or an array, which is required; `use_sqrt`; and `eval_env`, where the formulas'
            own functions are looked up: that many frames above the caller, a dict, or -1 for nowhere.

        Returns
        -------
        MixedLM

        Raises
        ------
        AttributeError
            Without `groups`, as in statsmodels.
        statsmodels.tools.sm_exceptions.MissingDataError
            If a value is missing and `missing` is not "drop".

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> model = mg.MixedLM.from_formula("Reaction ~ Days", data, "~Days", groups="Subject")
        >>> model.fit().cov_re.round(1)
                 Subject  Days
        Subject    612.1   9.6
        Days         9.6  35.1
        """
        if "groups" not in kwargs:
            raise AttributeError("'groups' is a required keyword argument in MixedLM.from_formula")
        one_of("missing", missing, ("none", "drop", "raise"))
        if not isinstance(vc_formula := vc_formula or {}, Mapping):
            raise ValueError(f"vc_formula must be a dict from names to formulas, not {vc_formula!r}.")
        sides = {name: formulas.right_side(vc_formula[name], f"vc_formula[{name!r}]") for name in sorted(vc_formula)}
        effects = ("0" if sides else "1") if re_formula is None else formulas.right_side(re_formula, "re_formula")
        formulas.warn_of_bars(formula)
        # A script that rebuilds a model from `_get_init_kwds` passes its old arrays too, and needs no warning.
        for name in () if _FROM_FORMULA & set(kwargs) else ("exog_re", "exog_vc"):
            if kwargs.get(name) is not None:
                warn(f"As in statsmodels, from_formula does not use {name}: give a formula for it.", DataWarning)
        frame, given = formulas.as_frame(data), kwargs["groups"]
        names = formulas.mentioned([formula, effects, *sides.values()])
        namespace = formulas.callers_names(kwargs.get("eval_env"), names - set(frame.columns))
        frame, groups = formulas.select_rows(frame, given, subset, names if missing == "drop" else None)
        _, codes, labels = code_groups(groups, len(frame))
        complete_rows({}, codes, [], "raise")
        with formulas.naming_missing_values(frame, names):
            columns = formulas.design_columns(effects, frame, namespace)
            components = [component_of(name, side, frame, codes, labels, namespace) for name, side in sides.items()]
            kwargs["exog_re"] = None if re_formula is None else columns.to_numpy()
            kwargs["exog_vc"] = [replace(component, is_sparse=bool(use_sparse)) for component in components]
            kwargs |= {"groups": groups, "missing": "none", "eval_env": formulas.environment(namespace)}
            model = super(StatsmodelsMixedLM, cls).from_formula(formula, frame, None, *args, **kwargs)
        named = isinstance(given, str)
        model._group_name = given if named else "Group"
        model._name_effects([name.replace("Intercept", model._group_name) for name in columns])
        model.data.vcomp_names = list(sides)
        model._formulas = {"re_formula": re_formula, "vc_formula": sides, "groups": given if named else groups}
        model._namespace, model._drop_cols = namespace, args[0] if args else kwargs.get("drop_cols")
        return model

    @property
    def _grouped(self) -> GroupedData:
        if self._rows is None:
            raise ValueError("This needs the rows of the data, which remove_data has dropped.")
        return self._rows

    @cached_property
    def _likelihood(self) -> ScaledLikelihood:
        return ScaledLikelihood(self._grouped, self.exog_names)

    @cached_property
    def exog_vc(self) -> VCSpec:
        """The variance components, with a matrix for each group."""
        return as_vcspec(self._grouped.components, self._grouped.codes)

    @cached_property
    def row_indices(self) -> dict[Any, list[int]]:
        """The positions of each group's rows."""
        return {label: rows.tolist() for label, rows in zip(self.group_labels, rows_by_group(self._grouped.codes))}

    def group_list(self, array: Any) -> list[Array] | None:
        """Split an array by group.

        Parameters
        ----------
        array : array_like or None
            It has a row for each of the model's.

        Returns
        -------
        list of ndarray or None
            In the order of `group_labels`.

        Raises
        ------
        ValueError
            If the array has another number of rows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.group_list(fit.resid)[0].shape
        (10,)
        """
        if array is None:
            return None
        if len(array) != self.nobs:
            raise ValueError(f"The array has {len(array):,} rows, and the model has {self.nobs:,}.")
        return np.split(np.asarray(array)[np.argsort(self._grouped.codes, kind="stable")], np.cumsum(self._sizes)[:-1])

    @cached_property
    def endog_li(self) -> list[Array] | None:
        """`endog` by group. After `remove_data` it holds NaN, since the summary takes the groups' sizes from it."""
        if self._rows is None:
            return np.split(np.broadcast_to(np.nan, self.nobs), np.cumsum(self._sizes)[:-1])
        return self.group_list(self.endog)

    @cached_property
    def exog_li(self) -> list[Array] | None:
        """`exog` by group."""
        return self.group_list(self.exog)

    @cached_property
    def exog_re_li(self) -> list[Array] | None:
        """`exog_re` by group."""
        return self.group_list(self.exog_re)

    @cached_property
    def exog_re2_li(self) -> list[Array] | None:
        """The cross-products of each item of `exog_re_li`."""
        return self.exog_re_li and [block.T @ block for block in self.exog_re_li]

    def _remove_rows(self) -> None:
        for name in _DERIVED:
            self.__dict__.pop(name, None)
        self._rows = self._formulas = self.groups = self.exog_re = self.data.exog_re = None
        if hasattr(self.data, "frame") and "." not in str(self.formula).split():
            self.data.frame = formulas.columns_among(self.data.frame, formulas.mentioned([self.formula]))

    def __getstate__(self) -> dict[str, Any]:
        """All that the rows can rebuild stays behind. So does the parsed formula, which patsy cannot pickle."""
        data = object.__new__(type(self.data))
        data.__dict__.update({name: value for name, value in vars(self.data).items() if name not in _SPECS})
        state = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        return state | {"data": data, "_namespace": formulas.packed_namespace(self._namespace)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """statsmodels would guess at a frame that has the formula's functions, and fail to load without one."""
        self.__dict__.update(state, _namespace=formulas.unpacked_namespace(state["_namespace"]))
        if hasattr(self.data, "frame"):
            options = {"drop_cols": self._drop_cols, "eval_env": formulas.environment(self._namespace)}
            try:
                parsed = Model.from_formula(self.formula, self.data.frame, **options).data
            except Exception as error:
                warn(f"The formula cannot be read again, so predict cannot take a table: {error}", DataWarning)
            else:
                self.data.__dict__.update({name: value for name, value in vars(parsed).items() if name in _SPECS})
