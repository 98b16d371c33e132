"""Fitted values, residuals and predictions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mixedglm._checks import significance
from mixedglm.families.categorical import scores_of
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.partitioned.passes import is_partitioned, map_rows
from mixedglm.inference.prediction import fitted
from mixedglm.inference.prediction.by_row import row_values
from mixedglm.inference.prediction.categories import labels_of, quantity_of
from mixedglm.inference.prediction.category_intervals import CategoryPrediction, predict_categories
from mixedglm.inference.prediction.effects import term_roots
from mixedglm.inference.prediction.emmeans import Means, Question
from mixedglm.inference.prediction.intervals import Prediction
from mixedglm.inference.prediction.marginal import predict_marginal
from mixedglm.inference.prediction.target import find_target, is_marginal, predict
from mixedglm.models.results.estimates import Estimates
from mixedglm.models.results.marginal_means import MarginalMeans


def _predict(fit: Fit, re: Any, which: str, new_levels: str, arguments: dict[str, Any], new: Any) -> Any:
    which = quantity_of(fit, which) if fit.request.categories else which
    target = find_target(fit, new, re, which, new_levels, **arguments)
    if fit.request.categories:
        return predict_categories(fit, target, which, is_marginal(fit, re))
    return target.labelled((predict_marginal if is_marginal(fit, re) else predict)(fit, target, which))


def _predict_own(options: tuple[Any, str, str, dict[str, Any]], fit: Fit) -> Any:
    return _predict(fit, *options, None).to_numpy()


def _new_data(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise ValueError("Give new or exog, which is statsmodels' name for it, but not both.")
    return exog if new is None else new


def _names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


class Predictions(Estimates):
    @property
    def fittedvalues(self) -> Any:
        """The mean of the response given the random effects; a proportion for successes out of trials.

        For an ordinal response it is the mean score, and for a multinomial one the probability of each category.
        """
        if self._fit.request.family == "multinomial":
            self._fit.rows("fittedvalues")
            return self.predict()
        return row_values(self._fit, "fittedvalues", fitted.fitted_values)

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`; for a multinomial one, the indicator of each category less them."""
        if self._fit.request.family == "multinomial":
            return (self._fit.rows("resid").y[:, None] == scores_of(self._fit.request.categories)) - self.predict()
        return row_values(self._fit, "resid", fitted.response_residuals)

    @property
    def resid_pearson(self) -> Any:
        """`resid` over the response's standard deviation given the random effects."""
        return row_values(self._fit, "resid_pearson", fitted.pearson_residuals)

    def predict(
        self,
        new: Any = None,
        re: bool | str | Sequence[str] = True,
        which: str = "mean",
        new_levels: str = "raise",
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        use_residuals: bool = False,
        exog: Any = None,
    ) -> Any:
        """Predict, with NaN for a row that lacks a predictor.

        Parameters
        ----------
        new : table, optional
            By default the fitted rows. A Dask DataFrame gives a lazy result.
        re : bool, names of grouping factors, or "marginal"
            Whose random effects to include. Those left out are zero. "marginal" integrates over all of them, which
            gives the population's mean, variance or probability, unless a grouping factor has that name.
        which : {"mean", "linear", "mean-main", "prob-zero", "prob-inflate", "var"}
            The response's mean; the linear predictor; the mean without the zero part; the probability of a zero; that
            of the zero part alone; or the variance given the random effects. A response in categories also has "prob",
            a column for each, and if it is ordinal "cumulative". Its "mean" is the probabilities, or the mean score:
            of the categories' own numbers if those rise, and otherwise of their ranks from 1.
        new_levels : {"raise", "population"}
            What to do with a group that the fit has not seen.
        offset, exposure : str or array_like, optional
            In place of those arguments of the model. They are needed if the model had them as arrays.
        weights : str or array_like, optional
            The new rows' precisions in a linear model, or their trials beside a proportion. By default they come
            from the model's own column, where the new rows have it. Only a row's variance depends on them.
        use_residuals : bool
            Under a residual correlation, add what the observed residuals of a row's own group say of its residual:
            a forecast, an imputation, or kriging.
        exog : table, optional
            statsmodels' name for `new`.

        Returns
        -------
        Series
            A prediction for each row, under its label; a DataFrame for several responses.

        Raises
        ------
        ValueError
            If `new` lacks a column or has a level that the fit has not seen, or `which` has no meaning for the model.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> new = {"Days": [0, 9], "Subject": [308, 308]}
        >>> fit.predict(new).round().tolist()
        [254.0, 431.0]
        >>> fit.predict(new, re=False).round().tolist()
        [251.0, 346.0]
        """
        arguments = {"offset": offset, "exposure": exposure, "weights": weights, "use_residuals": use_residuals}
        new, options = _new_data(new, exog), (re, which, new_levels, arguments)
        if new is None and self._fit.is_partitioned:
            return row_values(self._fit, "predict", partial(_predict_own, options))
        if is_partitioned(new):
            fitted.fitted_effects(self._fit)
            term_roots(self._fit)
            request = self._fit.request
            outcomes = labels_of(self._fit, quantity_of(self._fit, which)) if request.categories else request.outcomes
            return map_rows(new, partial(_predict, self._fit.without_rows(), *options), outcomes)
        return _predict(self._fit, *options, new)

    def get_prediction(
        self,
        new: Any = None,
        re: bool | str | Sequence[str] = True,
        which: str = "mean",
        new_levels: str = "raise",
        *,
        variance: str = "prediction-error",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        use_residuals: bool = False,
        exog: Any = None,
    ) -> Prediction:
        """Predictions with confidence and prediction intervals, in `summary_frame()`.

        ``re=False`` is for effects of zero, ``re=True`` for each known group's own trajectory, and
        ``new_levels="population"`` for the trajectory of a new group. ``re="marginal"`` is for the mean over all
        groups, whose error allows for the estimated variances too.

        Parameters
        ----------
        new, re, new_levels, offset, exposure, weights, use_residuals, exog
            As for `predict`.
        which : {"mean", "linear"}
            The response or the link scale. A response in categories also has "prob" and "cumulative".
        variance : {"prediction-error", "sampling"}
            The variance of the prediction less the group's true value, from the mixed-model equations; or, for a
            linear model, that of the fitted trajectory itself over repeated samples.

        Returns
        -------
        Prediction
            The predictions with their standard errors and intervals.

        Raises
        ------
        ValueError
            As for `predict`, and if ``variance="sampling"`` is asked of a model that is not linear.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_prediction({"Days": [0, 9]}, re=False).se_mean.round(1).tolist()
        [6.8, 14.6]
        """
        arguments = {"offset": offset, "exposure": exposure, "weights": weights, "use_residuals": use_residuals}
        target = find_target(self._fit, _new_data(new, exog), re, which, new_levels, True, **arguments)
        kind = CategoryPrediction if self._fit.request.categories else Prediction
        return kind(self._fit, target, which, variance, is_marginal(self._fit, re))

    def emmeans(
        self,
        specs: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        slope: str | None = None,
        scale: str = "link",
        weights: str = "equal",
        offset: float | None = None,
        alpha: float = 0.05,
        which: str | None = None,
    ) -> MarginalMeans:
        """Marginal means over a reference grid.

        Parameters
        ----------
        specs : str or list of str, optional
            The columns whose values get a mean each. Other factors are averaged over; covariates are at their means.
        by : str or list of str, optional
            Columns within whose values the means are listed and compared.
        at : dict, optional
            Values to use for some columns.
        slope : str, optional
            Give the slope in this covariate instead of the mean.
        scale : {"link", "response"}
            The second undoes the link and the formula's transformation. Random effects are zero on both.
        weights : {"equal", "proportional"}
            How the averaged levels count. In a generalized model, a row counts as often as its weight and its trials.
        offset : float, optional
            In place of the whole offset. By default one in the formula is taken at the grid, an argument at its mean.
        alpha : float
            One minus the confidence level.
        which : {"mean", "mean-main", "prob", "cumulative"}, optional
            Average the expected response instead of the linear predictor. As in `predict`, both allow for truncation,
            and only the first includes a zero part. On the link scale the result is the link of that average.
            A response in categories has "prob", "cumulative" and "mean" instead, as in `predict`. Its link scale is
            the latent one, and its response scale that of "prob". With `which`, its means are on the response scale.

        Returns
        -------
        MarginalMeans
            With `table`, `pairs()`, `contrast()`, `test()`, `effect_size()`, `summary()` and `plot()`.

        Raises
        ------
        ValueError
            If a name is not a predictor among the fixed effects or is given twice, `slope` is not numeric or is asked
            for on the response scale, or the response's transform cannot be undone.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("Sex", slope="age").table[["Sex", "estimate", "se"]].round(2)
              Sex  estimate    se
        0  Female      0.48  0.09
        1    Male      0.78  0.08
        >>> fit = mg.glmm("count ~ mined + (1|site)", mg.datasets.load("salamanders"), "poisson", zi="mined").fit()
        >>> fit.emmeans("mined", scale="response").table["estimate"].round(2).tolist()
        [3.42, 1.09]
        >>> fit.emmeans("mined", scale="response", which="mean").table["estimate"].round(2).tolist()
        [2.21, 0.26]
        """
        names, alpha = (_names(specs), _names(by)), significance(alpha)
        question = Question(*names, dict(at or {}), slope, scale, weights, offset, alpha, which)
        return MarginalMeans(Means(self._fit, question))
