"""The arrays of a MixedLM model, checked, with its groups as codes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import MissingDataError

from mixedglm._types import Array
from mixedglm.models.standin.components import Component


@dataclass
class GroupedData:
    """`exog_re` has a column for each correlated effect, and may have none. `codes` number the groups in order."""

    endog: Array
    exog: Array
    exog_re: Array
    codes: Array
    components: list[Component]

    @cached_property
    def terms(self) -> list[tuple[int, Array, Array]]:
        """(factor, levels, columns) of each component. Those with the same levels share a factor; 0 is the groups."""
        factors, terms = [pd.factorize(self.codes)[0]], []
        for component in self.components:
            levels, columns = component.as_term(self.codes)
            factor = next((at for at, known in enumerate(factors) if np.array_equal(known, levels)), len(factors))
            factors += [levels] * (factor == len(factors))
            terms.append((factor, levels if factor else self.codes, columns))
        return terms

    def random_variance(self, cov_re: Array, vcomp: Array) -> float:
        """The mean variance that the random effects add to a row."""
        squares = [np.sum(component.matrix.data**2) for component in self.components]
        return float(np.sum(cov_re * (self.exog_re.T @ self.exog_re)) + vcomp @ squares) / len(self.codes)

    def random_design(self) -> sparse.csr_array:
        """Z: every group's correlated effects, then the effects of each component."""
        rows, size = self.exog_re.shape
        columns = (size * self.codes[:, None] + np.arange(size)).ravel()
        shape = (rows, size * (self.codes.max() + 1))
        correlated = sparse.csr_array((self.exog_re.ravel(), columns, size * np.arange(rows + 1)), shape)
        return sparse.csr_array(sparse.hstack([correlated, *(component.matrix for component in self.components)]))


def as_groups(groups: Any, rows: int) -> Array:
    values = np.asarray(groups)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.shape != (rows,):
        raise ValueError(f"groups must have one label for each of the {rows:,} rows, but has shape {values.shape}.")
    return values


def code_groups(groups: Any, rows: int) -> tuple[Array, Array, list[Any]]:
    """The groups as an array, each row's code (-1 if missing), and the labels in order, as the user's own objects."""
    values = as_groups(groups, rows)
    codes, labels = pd.factorize(values, sort=True)
    return values, codes, list(pd.Series(labels) if isinstance(groups, pd.Series) else labels)


def as_columns(values: Any, name: str, rows: int) -> Any:
    """A pandas object as it is, and anything else as a matrix."""
    values = values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(f"{name} has shape {values.shape}, but endog has {rows:,} rows.")
    return values[:, None] if isinstance(values, np.ndarray) and values.ndim == 1 else values


def as_floats(values: Any, name: str) -> Array:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, na_value=np.nan).reshape(len(values), -1)
        return np.asarray(values, float).reshape(len(values), -1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None


def complete_rows(arrays: dict[str, Any], codes: Array, components: list[Component], missing: str) -> Array:
    """A mask of the rows without a missing value. Unless `missing` is "drop", that must be all of them."""
    sums = {f"exog_vc[{component.name!r}]": abs(component.matrix).sum(1) for component in components}
    gaps: dict[str, Any] = {"groups": codes < 0}
    for name, values in (arrays | sums).items():
        if values is not None and not np.isfinite(numbers := as_floats(values, name)).all():
            if np.isinf(numbers).any():
                raise MissingDataError(f"{name} is infinite in {np.isinf(numbers).any(1).sum():,} of the rows.")
            gaps[name] = np.isnan(numbers).any(1)
    for name, gap in gaps.items():
        if gap.any() and missing != "drop":
            raise MissingDataError(f"{name} is missing in {gap.sum():,} of the rows. Use missing='drop'.")
    kept = ~np.any(list(gaps.values()), axis=0)
    if not kept.any():
        raise ValueError("No rows are left to fit.")
    return kept
