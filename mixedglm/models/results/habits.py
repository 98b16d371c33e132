"""What users of R reach for after a fit: updating it, collinearity, and its matrices."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm.inference.diagnostics import collinearity
from mixedglm.inference.prediction.matrices import model_matrix
from mixedglm.models import updating
from mixedglm.models.results.estimates import Estimates


class Habits(Estimates):
    @property
    def aicc(self) -> float:
        """`aic` + 2 k (k + 1) / (nobs - k - 1), for small samples; infinite unless that divisor is positive."""
        count = self._fit.estimated
        spare = self.nobs - count - 1
        return self.aic + (2 * count * (count + 1) / spare if spare > 0 else np.inf)

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> Any:
        """Fit the model again with some changes, and all else as it was.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was on that side: ``". ~ . + x - (1|g)"``, or ``"log(.) ~ ."``.
        data : table, optional
            By default the table that the model was built from, as it is now.
        **options
            Any arguments of the model, such as `family` or `weights`, or of its `fit`, such as `reml`.

        Returns
        -------
        results
            The new fit. These results do not change.

        Raises
        ------
        ValueError
            If a term to remove or an option does not exist, or the fit no longer has its table and `data` is not given.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.update(". ~ .*Sex - (1|Subject) + (age|Subject)", reml=False).model.formula
        'distance ~ age + Sex + age:Sex + (age|Subject)'
        """
        return updating.update(self.model, self._fit, formula, data, options)

    def vif(self) -> pd.DataFrame:
        """Variance inflation factors of the fixed terms, generalised for terms of several columns as in R's car.

        Returns
        -------
        DataFrame
            For each term: `vif`; `df`, its number of columns; and `se_factor` = vif ** (1 / (2 df)), the factor by
            which collinearity widens its standard errors.

        Raises
        ------
        ValueError
            If fixed effects are constrained.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.vif()["vif"].round(1).to_dict()
        {'age': 2.5, 'Sex': 4.1, 'age:Sex': 5.5}
        """
        return collinearity.vif(self._fit)

    def re_pca(self) -> pd.DataFrame:
        """Principal components of each grouping factor's effects. One with no variance shows a model that is too rich.

        Returns
        -------
        DataFrame
            For each factor and component: `sd`, its `proportion` of the variance, the `cumulative` one, and the
            loadings. As in lme4's rePCA, `sd` is in units of sigma where the model has one sigma.

        Raises
        ------
        ValueError
            If the model has no random effects.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.re_pca()["sd"].round(3).tolist()
        [0.967, 0.231]
        """
        return collinearity.re_pca(self._fit)

    def getME(self, name: str) -> Any:
        """One of the model's matrices or vectors, in lme4's notation and order.

        The mean's linear predictor is X beta + Z b plus any offset, with b = Lambda u, and u of variance sigma².

        Parameters
        ----------
        name : {"X", "y", "beta", "Z", "Zt", "Lambda", "Lambdat", "theta", "b", "u", "sigma"}
            Terms with most levels come first, and within a term the effects of one level lie together. `theta` has
            each term's lower Cholesky factor by columns. Effects of a zero part are left out.

        Returns
        -------
        DataFrame, Series, ndarray, sparse array or float
            Z and Lambda are SciPy sparse arrays.

        Raises
        ------
        ValueError
            If the name is unknown, the fit lacks the rows for X, y or Z, or there is no one sigma to measure Lambda by.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.getME("Z").shape, fit.getME("theta").round(3).tolist()
        ((180, 36), [0.967, 0.015, 0.231])
        """
        return model_matrix(self._fit, name)
