"""Mixed models as scikit-learn estimators."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.formula.parse import parse_side
from mixedglm.formula.table import Source
from mixedglm.models.glmm import GLMM
from mixedglm.models.lmm import LMM

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError("mixedglm.sklearn needs scikit-learn 1.6 or later: pip install 'mixedglm[sklearn]'.") from error

__all__ = ["MixedClassifier", "MixedRegressor"]

# A name that no formula uses by accident.
_TARGET = "(target)"


def _vector(values: Any, name: str, rows: int, dtype: Any = "numeric") -> Array:
    """By position, as everywhere in scikit-learn, whatever index it has."""
    if values is None:
        raise ValueError("The estimator requires y to be passed, but the target y is None.")
    values = check_array(values, ensure_2d=False, dtype=dtype, input_name=name)
    values = column_or_1d(values, warn=True) if name == "y" else values
    if values.shape != (rows,):
        raise ValueError(f"{name} has shape {values.shape}, but X has {rows} rows.")
    return values


def _check_fit_options(options: Mapping[str, Any], model: type[LMM | GLMM], is_weighted_linear: bool) -> None:
    known = list(inspect.signature(model.fit).parameters)[1:]
    for name in (name for name in options if name not in known):
        advice = f"It takes {listing(known, len(known))}."
        if is_weighted_linear and name in inspect.signature(LMM.fit).parameters:
            advice = (
                "With sample_weight, which counts rows, even a linear model is fitted by mixedglm.glmm and has z "
                f"tests. Leave out {name!r}, or repeat the rows. For weights that are precisions, use mixedglm.lmm."
            )
        raise ValueError(f"fit_options has {name!r}, which {model.__name__}.fit does not take. {advice}")


class _MixedEstimator(BaseEstimator):
    formula: str
    eval_env: Mapping[str, Any] | None
    fit_options: Mapping[str, Any] | None

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """X under its own column names, or under x0, x1 and so on if the fit saw none."""
        if not hasattr(X, "columns"):
            # NumPy would turn the numbers into text, in a list that also holds labels.
            X = np.array(X, object) if isinstance(X, list | tuple) else X
            X = check_array(X, dtype=None, ensure_min_samples=1 + reset, input_name="X", estimator=self)
        elif not isinstance(X, pd.DataFrame):
            source = Source(X)
            X = Source({name: source[name] for name in source.names}).data
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else pd.DataFrame(X).infer_objects()
        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(table.shape[1])])
        return table.set_axis(list(names), axis=1)

    def _fit(self, table: pd.DataFrame, y: Array, sample_weight: Any, family: Any, **options: Any) -> None:
        # Read alone first, so that an error shows the user's own text.
        parse_side(self.formula, "formula", f"`{_TARGET}` ~ x")
        if _TARGET in table.columns:
            raise ValueError(f"X cannot have a column called {_TARGET!r}, which stands for y.")
        formula, table = f"`{_TARGET}` ~ {self.formula.strip().removeprefix('~')}", table.assign(**{_TARGET: y})
        options = {name: value for name, value in options.items() if value is not None}
        if sample_weight is not None:
            options["weights"] = _vector(sample_weight, "sample_weight", len(table))
        shared: dict[str, Any] = {"missing": "raise", "eval_env": {} if self.eval_env is None else self.eval_env}
        is_linear, fit_options = family == "gaussian" and options.keys() <= {"weights"}, dict(self.fit_options or {})
        if is_linear and sample_weight is None:
            _check_fit_options(fit_options, LMM, False)
            self.results_: Any = LMM.from_formula(formula, table, **shared).fit(**fit_options)
        else:
            _check_fit_options(fit_options, GLMM, is_linear)
            # A weight counts a row that many times, as glmm's do, whereas lmm's are precisions.
            fit_options = ({"reml": True} if is_linear else {}) | fit_options
            self.results_ = GLMM.from_formula(formula, table, family, **options, **shared).fit(**fit_options)

    def _mean(self, X: Any) -> Array:
        check_is_fitted(self, "results_")
        table = self._table(X, reset=False)
        mean = self.results_.predict(table, new_levels="population").to_numpy(copy=True)
        if (lacking := np.isnan(mean)).any():
            gaps = [name for name in self.results_._fit.spec.variables if name in table and table[name].isna().any()]
            cause = f"X has NaN in {listing(gaps)}. Impute it first" if gaps else "a term is undefined there"
            raise ValueError(f"There is no prediction for {lacking.sum():,} of the rows: {cause}.")
        return mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        return tags


class MixedRegressor(RegressorMixin, _MixedEstimator):
    """A linear or generalized linear mixed model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str
        A right-hand side over the columns of X, such as ``"Days + (Days|Subject)"``. The columns of an array are
        x0, x1 and so on, and ``.`` stands for all that are used nowhere else.
    family, link, zi, disp
        As for `mixedglm.glmm`. With their defaults the model is that of `mixedglm.lmm`, fitted by REML.
    fit_options : dict, optional
        Arguments of `LMM.fit` or `GLMM.fit`, such as ``{"reml": False}``.
    eval_env : dict, optional
        Functions and constants of your own that the formula names.

    Attributes
    ----------
    results_ : LMMResults or GLMMResults
        The fit, for summaries and inference.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it had any.

    Raises
    ------
    ValueError
        From `fit`, if an argument is invalid. As in scikit-learn, the constructor checks nothing.

    Examples
    --------
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> import mixedglm as mg
    >>> from mixedglm.sklearn import MixedRegressor
    >>> X = mg.datasets.load("sleepstudy")
    >>> y = X.pop("Reaction")
    >>> model = MixedRegressor("Days + (Days|Subject)")
    >>> scores = cross_val_score(model, X, y, groups=X["Subject"], cv=GroupKFold(3))
    >>> scores.shape
    (3,)
    """

    def __init__(
        self,
        formula: str = ".",
        family: Any = "gaussian",
        *,
        link: Any = None,
        zi: str | None = None,
        disp: str | None = None,
        fit_options: Mapping[str, Any] | None = None,
        eval_env: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.link, self.zi, self.disp = formula, family, link, zi, disp
        self.fit_options, self.eval_env = fit_options, eval_env

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MixedRegressor":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
            The columns that the formula names, the groups included.
        y : array_like
            The response, matched to X by position.
        sample_weight : array_like, optional
            How many times each row counts. With it, even a linear model is fitted by `mixedglm.glmm`.

        Returns
        -------
        MixedRegressor
            This estimator.

        Raises
        ------
        ValueError
            If a value that the model needs is missing, and as for `mixedglm.lmm` and `mixedglm.glmm`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> from mixedglm.sklearn import MixedRegressor
        >>> X = mg.datasets.load("sleepstudy")
        >>> y = X.pop("Reaction")
        >>> model = MixedRegressor("Days + (Days|Subject)")
        >>> model.fit(X, y).results_.fe_params.round(1).tolist()
        [251.4, 10.5]
        """
        table = self._table(X, reset=True)
        y = _vector(y, "y", len(table))
        self._fit(table, y, sample_weight, self.family, link=self.link, zi=self.zi, disp=self.disp)
        return self

    def predict(self, X: Any) -> Array:
        """The mean of the response: a known group's own, and the population's for an unseen group.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that `fit` saw.

        Returns
        -------
        ndarray
            A mean for each row. The population's is that with the random effects at zero.

        Raises
        ------
        ValueError
            If the estimator is not fitted, the columns differ from those of `fit`, a value is missing, or a fixed
            factor has an unseen level.

        Examples
        --------
        >>> import mixedglm as mg
        >>> from mixedglm.sklearn import MixedRegressor
        >>> X = mg.datasets.load("sleepstudy")
        >>> y = X.pop("Reaction")
        >>> model = MixedRegressor("Days + (Days|Subject)")
        >>> new = X.head(2).assign(Days=9, Subject=[308, 999])
        >>> model.fit(X, y).predict(new).round().tolist()
        [431.0, 346.0]
        """
        return self._mean(X)


class MixedClassifier(ClassifierMixin, _MixedEstimator):
    """A binomial mixed model as a scikit-learn classifier of two classes.

    Parameters
    ----------
    formula : str
        A right-hand side over the columns of X, as for `MixedRegressor`.
    link : {"logit", "probit", "cloglog"}
        The link of the probability of the second class.
    fit_options : dict, optional
        Arguments of `GLMM.fit`, such as ``{"nagq": 15}``.
    eval_env : dict, optional
        Functions and constants of your own that the formula names.

    Attributes
    ----------
    classes_ : ndarray
        The two labels, in order.
    results_ : GLMMResults
        The fit, for summaries and inference.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it had any.

    Raises
    ------
    ValueError
        From `fit`, if an argument is invalid. As in scikit-learn, the constructor checks nothing.

    Examples
    --------
    >>> import mixedglm as mg
    >>> from mixedglm.sklearn import MixedClassifier
    >>> X = mg.datasets.load("salamanders")
    >>> y = X.pop("count") > 0
    >>> model = MixedClassifier("mined + (1|site)")
    >>> model.fit(X, y).classes_.tolist()
    [False, True]
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        link: Any = "logit",
        fit_options: Mapping[str, Any] | None = None,
        eval_env: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.link, self.fit_options, self.eval_env = formula, link, fit_options, eval_env

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MixedClassifier":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
            The columns that the formula names, the groups included.
        y : array_like
            Labels of two classes, matched to X by position.
        sample_weight : array_like, optional
            How many times each row counts.

        Returns
        -------
        MixedClassifier
            This estimator.

        Raises
        ------
        ValueError
            If y does not have two classes or a value that the model needs is missing, and as for `mixedglm.glmm`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> from mixedglm.sklearn import MixedClassifier
        >>> X = mg.datasets.load("salamanders")
        >>> y = X.pop("count") > 0
        >>> model = MixedClassifier("mined + (1|site)")
        >>> model.fit(X, y).results_.fe_params.round(1)
        Intercept       0.5
        mined[T.yes]   -2.4
        dtype: float64
        """
        table = self._table(X, reset=True)
        y = _vector(y, "y", len(table), dtype=None)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported. y has {found}: {listing(classes)}.")
        if sample_weight is not None:
            counted = np.unique(y[_vector(sample_weight, "sample_weight", len(y)) != 0])
            if len(counted) == 1:
                raise ValueError(f"sample_weight is zero but for one class, {listing(counted)}.")
        self._fit(table, codes, sample_weight, "binomial", link=self.link)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class: a known group's own, and the population's for an unseen group.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that `fit` saw.

        Returns
        -------
        ndarray
            A row for each row of X, and a column for each of `classes_`.

        Raises
        ------
        ValueError
            As for `MixedRegressor.predict`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> from mixedglm.sklearn import MixedClassifier
        >>> X = mg.datasets.load("salamanders")
        >>> y = X.pop("count") > 0
        >>> model = MixedClassifier("mined + (1|site)")
        >>> model.fit(X, y).predict_proba(X.head(2)).round(1).tolist()
        [[0.8, 0.2], [0.6, 0.4]]
        """
        second = self._mean(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> Array:
        """The more probable class.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that `fit` saw.

        Returns
        -------
        ndarray
            One of `classes_` for each row.

        Raises
        ------
        ValueError
            As for `MixedRegressor.predict`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> from mixedglm.sklearn import MixedClassifier
        >>> X = mg.datasets.load("salamanders")
        >>> y = X.pop("count") > 0
        >>> model = MixedClassifier("mined + (1|site)")
        >>> model.fit(X, y).predict(X.head(2)).tolist()
        [False, False]
        """
        is_second = self._mean(X) > 0.5
        return self.classes_[is_second.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
