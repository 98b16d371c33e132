"""Hypothesis tests."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from mixedglm._checks import listing
from mixedglm.formula.columns import level_names
from mixedglm.formula.new_rows import is_estimable
from mixedglm.inference.diagnostics.gof import gof
from mixedglm.inference.hypotheses import wald
from mixedglm.inference.hypotheses.anova import anova, part_positions
from mixedglm.inference.hypotheses.deletion import drop1
from mixedglm.models.results.estimates import Estimates


class Tests(Estimates):
    __test__ = False

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear contrasts one by one, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like, dict or (matrix, values)
            Such as ``"age = 0.5, Sex[T.Male]"`` or ``"a = b = 0"``. A matrix has a column for each fixed effect or
            each parameter. A dict or a Series holds the weights of one contrast, unlike statsmodels' dict.
        cov_p : array_like, optional
            Another covariance of `params`.
        use_t : bool, optional
            False gives z tests.

        Returns
        -------
        ContrastResults
            statsmodels' class, with effect, sd, statistic, pvalue and ``summary_frame()``.

        Raises
        ------
        ValueError
            If a hypothesis cannot be read, is not linear, or involves no parameter or one on its boundary.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.t_test("age + age:Sex[T.Male] = 0.5").summary_frame().iloc[:, :4].round(2)
            coef  std err     t  P>|t|
        c0  0.78     0.08  3.67    0.0
        """
        contrasts, nulls = wald.hypotheses(self._fit, r_matrix)
        effect, sd, degrees = wald.contrast_table(self._fit, contrasts)
        if cov_p is not None:
            sd = np.sqrt(self.cov_params(contrasts, cov_p=cov_p).diagonal())
        if not sd.all():
            raise ValueError("A contrast involves no parameter.")
        statistic = (effect - nulls) / sd
        if use_t is False or (use_t is None and np.isinf(degrees).all()):
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=np.inf, distribution="norm")
        degrees = self._finite(degrees) if use_t else np.minimum(degrees, 1e15)
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=degrees[0] if len(sd) == 1 else degrees)

    def _finite(self, degrees: Any) -> Any:
        """A t test that is asked of a fit with z tests uses the residual degrees of freedom, as in statsmodels."""
        return np.where(np.isinf(degrees), self.df_resid, degrees)

    def _joint(self, r_matrix: Any, cov_p: Any) -> wald.JointTest:
        covariance = None if cov_p is None else np.asarray(cov_p, float)
        return wald.joint_test(self._fit, *wald.hypotheses(self._fit, r_matrix), covariance)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """The F test that several contrasts all hold, on the fit's degrees of freedom.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.

        Returns
        -------
        ContrastResults
            statsmodels' class, with fvalue, pvalue, df_num and df_denom.

        Raises
        ------
        ValueError
            As for `t_test`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> test = fit.f_test("Variety[T.Marvellous] = Variety[T.Victory] = 0")
        >>> print(f"F = {test.fvalue:.2f} on {test.df_num:.0f} and {test.df_denom:.0f} df, p = {test.pvalue:.2f}")
        F = 1.49 on 2 and 10 df, p = 0.27
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """The joint Wald test.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            An F test, or a chi-square one. By default F where the fit has degrees of freedom.
        scalar : bool
            If False, the statistic is a 1 by 1 array.

        Returns
        -------
        ContrastResults
            statsmodels' class, with statistic and pvalue.

        Raises
        ------
        ValueError
            As for `t_test`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> test = fit.wald_test("period[T.L2] = period[T.L3] = period[T.L4]")
        >>> print(f"chi-square = {test.statistic:.1f}, p = {test.pvalue:.2f}")
        chi-square = 1.6, p = 0.45
        """
        test = self._joint(r_matrix, cov_p)
        shape: Any = (lambda value: value) if scalar else np.atleast_2d
        if use_f or (use_f is None and not np.isinf(test.den_df)):
            result = ContrastResults(F=shape(test.statistic), df_denom=test.den_df, df_num=test.num_df)
            result.pvalue = np.float64(test.pvalue)
            return result
        chi2 = shape(test.chi2)
        return ContrastResults(
            chi2=chi2, df_denom=test.num_df, statistic=chi2, distribution="chi2", distargs=(test.num_df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are zero. Unlike `anova`, it depends on how factors are coded.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one column.
        extra_constraints : list of (name, r_matrix), optional
            Further joint tests, each with its name.
        combine_terms : list of str, optional
            Also test, together, all terms whose names contain each string.
        scalar : bool
            Must be True.

        Returns
        -------
        WaldTestResults
            statsmodels' class, whose `table` has a row for each test.

        Raises
        ------
        ValueError
            If `scalar` is False; and as for `t_test`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> fit.wald_test_terms(skip_single=True).table.round(2)
                 statistic  pvalue  df_constraint  df_denom
        Variety       1.49    0.27              2      10.0
        """
        if not scalar:
            raise ValueError("wald_test_terms gives scalar statistics only.")
        terms = np.array([term for part in self._fit.spec.parts.values() for term in part.column_terms])
        unit = np.eye(len(terms), len(self._fit.values))
        free = ~self._fit.on_boundary[: len(terms)]
        tested = {
            name: unit[terms == name] for name in map(str, terms[free]) if not skip_single or np.sum(terms == name) > 1
        }
        combined = [(text, unit[[text in term for term in terms]]) for text in combine_terms or []]
        names, rows = [], []
        for name, matrix in [*tested.items(), *combined, *(extra_constraints or [])]:
            test = self._joint(matrix, None)
            plain = [test.chi2, stats.chi2.sf(test.chi2, test.num_df), test.num_df]
            rows.append([test.statistic, test.pvalue, test.num_df, test.den_df] if self.use_t else plain)
            names.append(name)
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t])
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Sequence[str] | None = None
    ) -> MultiCompResult:
        """Compare all levels of a factor through its own coefficients. With interactions, use `emmeans`.

        Parameters
        ----------
        term_name : str
            The factor.
        method : str or list of str
            The adjustment, as for statsmodels' `multipletests`.
        alpha : float
            One minus the confidence level.
        factor_labels : list of str, optional
            Other names for its levels.

        Returns
        -------
        MultiCompResult
            statsmodels' class, whose `result_frame` has a row for each pair.

        Raises
        ------
        ValueError
            If the term is not a factor, the model has several responses, or some of the factor's columns were dropped.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> fit.t_test_pairwise("Variety").result_frame[["coef", "pvalue-hs"]].round(1)
                                coef  pvalue-hs
        Marvellous-Golden Rain   5.3        0.6
        Victory-Golden Rain     -6.9        0.6
        Victory-Marvellous     -12.2        0.3
        """
        fit, part = self._fit, self._fit.spec.parts["mean"]
        matrix = part.matrix
        factors = [name for name in matrix.terms if name in matrix.factors and matrix.factors[name].levels is not None]
        if term_name not in factors or part.outcomes:
            raise ValueError(f"{term_name!r} must be a factor among the terms of one response: {listing(factors)}.")
        factor, (((_, reduced),),) = matrix.factors[term_name], matrix.terms[term_name]
        assert factor.levels is not None
        labels = level_names(factor.levels) if factor_labels is None else list(factor_labels)
        if len(labels) != len(factor.levels):
            raise ValueError(f"factor_labels needs {len(factor.levels)} labels.")
        levels = np.zeros((len(labels), matrix.size))
        coding = factor.encode(np.arange(len(labels)), reduced).T
        levels[:, np.array(matrix.column_terms) == term_name] = coding
        pairs = list(combinations(range(len(labels)), 2))
        rows = np.array([levels[j] - levels[i] for i, j in pairs])
        if not is_estimable(part.basis, rows).all():
            raise ValueError(f"Columns were dropped, so not all levels of {term_name!r} can be compared. Use emmeans.")
        contrasts = rows[:, part.basis.independent] @ np.eye(len(fit.values))[part_positions(fit, "mean")]
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=names, term_encoding_matrix=coding
        )

    def anova(self, typ: int | str = 3) -> pd.DataFrame:
        """A test of each term: F for a linear model, Wald chi-square for the rest.

        Parameters
        ----------
        typ : {1, 2, 3}
            After the terms before it; after all that do not contain it; or after all. The last two do not depend
            on the order of terms or the coding of factors.

        Returns
        -------
        DataFrame
            statistic, num_df, den_df and pvalue.

        Raises
        ------
        ValueError
            If `typ` is unknown.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> fit.anova().round(2)
                 statistic  num_df  den_df  pvalue
        nitro       118.00       1    53.0    0.00
        Variety       1.49       2    10.0    0.27
        """
        return anova(self._fit, typ)

    def drop1(self, terms: str = "all") -> pd.DataFrame:
        """Delete each term that no other contains, and test it by `lrtest`.

        Parameters
        ----------
        terms : {"all", "fixed", "random"}
            Fixed terms are compared by ML. A random slope is dropped with its correlations.

        Returns
        -------
        DataFrame
            A row for each deletion: its kind, the smaller model's llf and aic, and the test's statistic, df, pvalue and
            criterion.

        Raises
        ------
        ValueError
            If the fit lacks a likelihood or its rows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.drop1()[["kind", "statistic", "df", "criterion"]].round(1)
                                  kind  statistic  df criterion
        Days                     fixed       23.5   1        ML
        Days in (Days|Subject)  random       42.8   2      REML
        """
        return drop1(self._fit, terms)

    def gof(self, nsim: int | None = None, seed: Any = None, n_jobs: int | None = None) -> pd.DataFrame:
        """Goodness of fit: the deviance and Pearson tests, the dispersion ratio, and observed against expected zeros.

        Parameters
        ----------
        nsim : int, optional
            Refits to simulated responses that give the reference distribution. By default none where the
            chi-square holds, and otherwise, as with random effects, 199.
        seed : int or Generator, optional
            Fixes the random draws.
        n_jobs : int, optional
            joblib workers. The result does not depend on their number.

        Returns
        -------
        DataFrame
            A row for each of deviance, pearson, dispersion and zeros that applies, with the columns statistic,
            expected, df, pvalue and reference.

        Raises
        ------
        ValueError
            If the fit does not hold its rows, a residual variance is zero, or simulations are asked of a fit with no
            likelihood.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("count ~ mined + spp", mg.datasets.load("salamanders"), "poisson").fit()
        >>> fit.gof()[["statistic", "expected", "pvalue"]].round(1)
                    statistic  expected  pvalue
        deviance       1310.3     636.0     0.0
        pearson        1873.7     636.0     0.0
        dispersion        2.9       1.0     0.0
        zeros           387.0     297.8     0.0
        """
        return gof(self._fit, nsim, seed, n_jobs)
