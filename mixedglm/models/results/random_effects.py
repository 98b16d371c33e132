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
        """The predicted random effects: factor, level, term, value, and sd given the data and the estimates."""
        return effects.effects_table(self._fit)

    def coef(self, factor: str | None = None) -> pd.DataFrame:
        """Fixed plus random coefficients, with a row for each level of `factor`, which is optional if there is one."""
        return effects.level_coefficients(self._fit, factor)

    def varcorr(self) -> pd.DataFrame:
        """A row for each variance (no `term2`) and covariance, with the SD or the correlation in `sdcor`."""
        return varcorr(self._fit)

    def marginal_cov(self, level: Any, factor: str | None = None) -> pd.DataFrame:
        """The covariance of one group's responses, with the random effects integrated out.

        Parameters
        ----------
        level : label
        factor : str, optional
            By default the outermost factor that has this level.
        """
        rows = effects.rows_of_level(self._fit, level, factor)
        labels = self._fit.design.index[rows]
        return pd.DataFrame(response_covariance(self._fit, rows), labels, labels)

    def r2(self) -> Any:
        """Nakagawa's marginal and conditional R²: the shares of the fixed effects, and of all effects."""
        return explained.r2(self._fit)

    def icc(self, by_group: bool = False) -> Any:
        """The intraclass correlation, adjusted for the fixed effects and not; with `by_group`, adjusted, by factor."""
        return explained.icc(self._fit, by_group)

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
