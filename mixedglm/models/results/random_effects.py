"""Random effects and variance components."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.inference.diagnostics import explained
from mixedglm.inference.prediction import effects
from mixedglm.inference.prediction.fitted import response_covariance
from mixedglm.models.results.estimates import Estimates
from mixedglm.report.tables.mixedlm_view import MixedLMView
from mixedglm.report.tables.tidy import varcorr


class RandomEffects(Estimates):
    def ranef(self) -> pd.DataFrame:
        """The predicted random effects.

        Returns
        -------
        DataFrame
            A row for each effect of each level: factor, level, term, value, and the sd given the data and the
            estimates. Under `by=` the term names the arm, and a level has rows only for the arms that it is in.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.ranef().query("term == 'Days'").head(3).round(1)
             factor  level  term  value   sd
        18  Subject    308  Days    9.2  2.3
        19  Subject    309  Days   -8.6  2.3
        20  Subject    310  Days   -5.4  2.3
        """
        return effects.effects_table(self._fit)

    def coef(self, factor: str | None = None) -> pd.DataFrame:
        """Each level's own coefficients: the fixed plus the random ones.

        Parameters
        ----------
        factor : str, optional
            The grouping factor. It is needed if there are several.

        Returns
        -------
        DataFrame
            A row for each level and a column for each coefficient. If `by=` varies within the levels, each arm has
            columns of its own too.

        Raises
        ------
        ValueError
            If `factor` does not pick one of the model's grouping factors.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.coef().head(3).round(1)
                 Intercept  Days
        Subject
        308          253.7  19.7
        309          211.0   1.8
        310          212.4   5.0
        """
        return effects.level_coefficients(self._fit, factor)

    def varcorr(self) -> pd.DataFrame:
        """The variances and covariances of the random effects and the residuals.

        Returns
        -------
        DataFrame
            A row for each variance (no `term2`) and covariance, with the SD or the correlation in `sdcor`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.varcorr().round({"variance": 0, "sdcor": 2}).fillna("")
             factor       term term2  variance  sdcor
        0   Subject  Intercept           612.0  24.74
        1   Subject       Days            35.0   5.92
        2   Subject  Intercept  Days      10.0   0.07
        3  Residual                      655.0  25.59
        """
        return varcorr(self._fit)

    def marginal_cov(self, level: Any, factor: str | None = None) -> pd.DataFrame:
        """The covariance of one group's responses, with the random effects integrated out.

        Parameters
        ----------
        level : label
            The group.
        factor : str, optional
            By default the outermost factor that has this level.

        Returns
        -------
        DataFrame
            A row and a column for each of the group's rows in the data.

        Raises
        ------
        ValueError
            If there is no such level, the zero part has random effects, or the fit does not hold its rows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.marginal_cov("M01").round(1)
             0    1    2    3
        0  5.2  3.3  3.3  3.3
        1  3.3  5.2  3.3  3.3
        2  3.3  3.3  5.2  3.3
        3  3.3  3.3  3.3  5.2
        """
        rows = effects.rows_of_level(self._fit, level, factor)
        labels = self._fit.design.index[rows]
        return pd.DataFrame(response_covariance(self._fit, rows), labels, labels)

    def r2(self) -> Any:
        """Nakagawa's marginal and conditional R²: the shares of the fixed effects, and of all effects.

        Returns
        -------
        Series
            The shares, labelled marginal and conditional; a DataFrame for several responses.

        Raises
        ------
        ValueError
            If it needs rows that the fit does not hold.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.r2().round(2)
        marginal       0.28
        conditional    0.80
        dtype: float64
        """
        return explained.r2(self._fit)

    def icc(self, by_group: bool = False, alpha: float | None = None) -> Any:
        """The intraclass correlation: the random effects' share of the variance.

        Parameters
        ----------
        by_group : bool
            Give each grouping factor's own adjusted share. For a factor with a pedigree that is the heritability.
            The variance of related levels counts by the mean of K's diagonal over the rows.
        alpha : float, optional
            Add standard errors, and limits at the level 1 - alpha, by the delta method on the logit scale. They are
            NaN for a share of 0 or 1.

        Returns
        -------
        Series
            The share with the fixed effects' variance left out of the total (adjusted) and with it in (unadjusted); a
            DataFrame for several responses. With `alpha`, a DataFrame of estimate, se, lower and upper.

        Raises
        ------
        ValueError
            If the model has no random effects, or it needs rows that the fit does not hold; or with `alpha`, if the
            model is neither linear nor has a latent variance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("diameter ~ 1 + (1|plate) + (1|sample)", mg.datasets.load("penicillin")).fit()
        >>> fit.icc(by_group=True).round(2)
        plate     0.15
        sample    0.79
        dtype: float64
        """
        return explained.icc(self._fit, by_group, alpha)

    @cached_property
    def _view(self) -> MixedLMView:
        return MixedLMView(self._fit)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the effects of the formula's first grouping factor."""
        return self._view.cov_re()

    @property
    def vcomp(self) -> Array:
        """The variances of all other random effects, in the order of `params`."""
        return np.array(self._view.vcomp())

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The predicted effects of each level of the first grouping factor. `ranef` has those of all factors."""
        return self._view.random_effects()

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each item of `random_effects`, given the data and the estimates."""
        return self._view.random_effects_cov()
