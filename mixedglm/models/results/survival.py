"""Predictions of the response's whole distribution."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mixedglm.inference.prediction.survival import quantiles, survival_curves
from mixedglm.models.results.estimates import Estimates


class Survival(Estimates):
    def predict_survival(
        self,
        times: Any,
        new: Any = None,
        re: bool | str | Sequence[str] = True,
        new_levels: str = "raise",
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The probability that the response, before any censoring, exceeds each of some values.

        Parameters
        ----------
        times : float or array_like
            The values.
        new, re, new_levels, offset, exposure
            As for `predict`. ``re="marginal"`` gives the population's curve.

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each time.

        Raises
        ------
        ValueError
            As for `predict`, and unless the family is gaussian, weibull or lognormal, with no zero part.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> fit = mg.glmm("censored(Reaction, right=380) ~ Days + (1|Subject)", data, "lognormal").fit()
        >>> fit.predict_survival([300, 400], {"Days": [0, 9]}, re="marginal").round(1)
        time  300.0  400.0
        0       0.1    0.0
        1       0.8    0.1
        """
        return survival_curves(self._fit, times, new, re, new_levels, offset=offset, exposure=exposure)

    def predict_quantiles(
        self,
        q: Any = 0.5,
        new: Any = None,
        re: bool | str | Sequence[str] = True,
        new_levels: str = "raise",
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Quantiles of the response before any censoring, such as the median survival time.

        Parameters
        ----------
        q : float or array_like
            The shares of responses that lie below them.
        new, re, new_levels, offset, exposure
            As for `predict`. ``re="marginal"`` gives the population's quantiles.

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each share.

        Raises
        ------
        ValueError
            As for `predict_survival`, and if a share is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> fit = mg.glmm("censored(Reaction, right=380) ~ Days + (1|Subject)", data, "lognormal").fit()
        >>> fit.predict_quantiles([0.5, 0.9], {"Days": [0, 9]}, re="marginal").round(-1)
        q    0.5    0.9
        0  250.0  310.0
        1  340.0  410.0
        """
        return quantiles(self._fit, q, new, re, new_levels, offset=offset, exposure=exposure)
