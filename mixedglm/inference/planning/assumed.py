"""A model at parameters that are assumed, not estimated. Responses can be drawn from it as from any fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.families.categorical import scores_of
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.kinds import KINDS
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.quasi import working_likelihood
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design
from mixedglm.formula.response import placeholder_response


class _Place:
    """A point at which the likelihood is not evaluated, since there is no response to evaluate it for."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Assumed(Fit):
    """`settings` say how a response is to be analysed, and do not bind `values`. The response is a placeholder.

    A quasi-likelihood has `sigma`, the root of its scale, among the parameters even without random effects.
    """

    @classmethod
    def of(cls, design: Design, settings: Settings) -> "Assumed":
        """With no values yet."""
        y = placeholder_response(design.request.family, design.size, design.trials)
        if categories := design.request.categories:
            y = np.resize(scores_of(categories), design.size)
        empty = np.empty(0)
        model = cls(design.with_response(y), settings, [], empty, empty, empty, np.nan, design.size, True, 0)
        model.parameters = model.likelihood.layout.parameters
        return model

    @cached_property
    def likelihood(self) -> Likelihood:
        if self.is_quasi:
            return working_likelihood(self.design, Settings("pql"), np.full(self.design.size, 0.5))
        return KINDS[self.request.kind].likelihood(self.design, Settings(self.settings.approx, nagq=self.settings.nagq))

    @cached_property
    def point(self) -> Any:
        return _Place(self.x)

    def at(self, values: Array) -> "Assumed":
        layout = self.likelihood.layout
        with np.errstate(all="ignore"):
            try:
                x = layout.internal(values)
                self._check_attained(values, layout.report(x))
            except np.linalg.LinAlgError:
                self._check_attained(values, np.full(len(values), np.nan))
                raise
        spec = self.spec
        effects = [np.zeros((len(term.effects.names), spec.groupings[term.group].size)) for term in spec.random]
        # With no response, each effect is predicted by its mean.
        memo = {"predicted_effects": effects}
        other = replace(self, values=values, on_boundary=np.zeros(len(values), bool), x=x, memo=memo)
        other.likelihood = self.likelihood
        return other

    def _check_attained(self, values: Array, attained: Array) -> None:
        """Correlations that are each in range may still fit no covariance matrix."""
        wrong = np.array([parameter.kind in ("cor", "rho") for parameter in self.parameters], bool)
        wrong &= ~(np.abs(attained - values) < 1e-5)
        for structure, part in self.likelihood.layout.structures:
            for at in np.flatnonzero(~structure.is_sd).tolist():
                # A correlation with an effect that has no variance plays no part.
                wrong[part][at] &= all(values[part][behind] for behind in structure.deviations_behind(at))
        if wrong.any():
            names = listing(np.array(self.names)[wrong])
            raise ValueError(f"No covariance matrix of this design has the assumed values of {names}.")


def read_params(params: Any, names: list[str], known: Mapping[str, float]) -> Array:
    """A value for each of `names`: from `params`, or else from those that are `known`."""
    every = f"The parameters are {listing(names, 60)}."
    if isinstance(params, pd.Series) and params.index.dtype.kind != "i":
        if not params.index.is_unique:
            raise ValueError(f"params names {listing(params.index[params.index.duplicated()])} twice.")
        params = params.to_dict()
    if not isinstance(params, Mapping | None):
        if np.shape(params) != (len(names),):
            raise ValueError(f"params must be a dict of values by name, or all {len(names)} values in order. {every}")
        params = dict(zip(names, params))
    given = {**known, **(params or {})}
    problems = [f"{name!r} is no parameter.{suggestion(name, names)}" for name in given if name not in names]
    if missing := [name for name in names if name not in given]:
        problems.append(f"params needs a value for {'each parameter' if missing == names else listing(missing, 60)}.")
    if problems:
        raise ValueError(" ".join([*problems, every]))
    for name, value in given.items():
        if not isinstance(value, Real) or np.isnan(cast(float, value)):
            raise ValueError(f"params needs a number for {name!r}, not {value!r}.")
    return np.array([given[name] for name in names], float)
