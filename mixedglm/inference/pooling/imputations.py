"""Estimates, limits and tests from the fits of one model to several imputed data sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag, eigh

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import covariance_for, standard_errors
from mixedglm.inference.hypotheses.anova import term_hypotheses
from mixedglm.inference.hypotheses.ddf import contrast_degrees, joint_degrees
from mixedglm.inference.hypotheses.wald import contrast_table, critical, two_sided, unbounded
from mixedglm.inference.pooling.rules import Pooled, d1, rubin


def _derivative_of(function: Callable[[Array], Array], at: Array) -> Array:
    return np.imag(function(at + 1e-100j)) * 1e100


@dataclass
class Imputations:
    """`singular` says whether any fit is. `df_complete`, if given, replaces the fits' own degrees of freedom."""

    fits: list[Fit]
    singular: bool
    df_complete: float | None = None

    @property
    def names(self) -> list[str]:
        return self.fits[0].names

    @property
    def is_coefficient(self) -> Array:
        return np.array([parameter.is_coefficient for parameter in self.fits[0].parameters])

    @property
    def averaged(self) -> Array:
        """The parameters that Rubin's rules cannot serve, since they need an estimate that is roughly normal."""
        on_boundary = np.any([fit.on_boundary for fit in self.fits], axis=0)
        return on_boundary | self.fits[0].is_given | (self.singular & ~self.is_coefficient)

    def _complete(self, degrees: Array) -> Array:
        """The degrees of freedom that the complete data would have given, from those of each fit."""
        return degrees.mean(0) if self.df_complete is None else np.full(degrees.shape[1:], self.df_complete)

    @cached_property
    def _on_the_line(self) -> Pooled:
        """Each parameter pooled on its unbounded scale; NaN for those that are averaged."""
        values = np.array([fit.values for fit in self.fits])
        errors = np.array([standard_errors(fit) for fit in self.fits])
        values[:, self.averaged] = np.nan
        for at in np.flatnonzero(~self.averaged):
            forward = unbounded(self.fits[0].parameters[at])[0]
            errors[:, at] *= _derivative_of(forward, values[:, at])
            values[:, at] = forward(values[:, at])
        degrees = np.array([contrast_degrees(fit, np.eye(len(self.names))) for fit in self.fits])
        return rubin(values, errors, np.where(self.is_coefficient, self._complete(degrees), np.inf))

    def _back(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.array([unbounded(own)[1](value) for own, value in zip(self.fits[0].parameters, values)])

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each parameter's estimate, se, df, statistic, pvalue and fmi, on the scale that is reported."""
        pooled, values = self._on_the_line, np.array([fit.values for fit in self.fits])
        # An infinite estimate in some of the fits, as for no zero inflation, leaves no meaningful average.
        some_infinite = np.isinf(values).any(0) & (values != values[0]).any(0)
        estimate = np.where(self.averaged, np.where(some_infinite, np.nan, values).mean(0), self._back(pooled.estimate))
        errors = pooled.se.copy()
        for at in np.flatnonzero(~self.averaged):
            errors[at] /= _derivative_of(unbounded(self.fits[0].parameters[at])[0], estimate[at])
        statistic = np.where(self.is_coefficient, estimate / errors, np.nan)
        given = self.fits[0].is_given
        estimate[given], errors[given] = values[0, given], 0.0
        df = np.where(given, np.inf, pooled.df)
        columns = {"estimate": estimate, "se": errors, "df": df, "statistic": statistic}
        return pd.DataFrame(columns | {"pvalue": two_sided(statistic, pooled.df), "fmi": pooled.fmi}, self.names)

    def limits(self, alpha: float) -> Array:
        pooled = self._on_the_line
        width = critical(alpha, pooled.df) * pooled.se
        limits = self._back(np.column_stack([pooled.estimate - width, pooled.estimate + width]))
        return np.where(self.fits[0].is_given[:, None], self.fits[0].values[:, None], limits)

    def contrasts(self, weights: Array) -> Pooled:
        """For rows of weights on the coefficients."""
        if (others := weights.any(0) & ~self.is_coefficient).any():
            raise ValueError(f"A pooled contrast takes coefficients only, not {listing(np.array(self.names)[others])}.")
        if not weights.any(1).all():
            raise ValueError("A contrast involves no parameter.")
        estimates, errors, degrees = np.stack([contrast_table(fit, weights) for fit in self.fits], axis=1)
        return rubin(estimates, errors, self._complete(degrees))

    def anova(self, typ: int) -> pd.DataFrame:
        hypotheses = [dict(term_hypotheses(fit, typ)) for fit in self.fits]
        rows = {name: self._term_test([own[name] for own in hypotheses], typ > 1) for name in hypotheses[0]}
        table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "num_df", "den_df", "pvalue"])
        table.attrs["test"] = "F"
        return table

    def _term_test(self, hypotheses: list[Array], canonical: bool) -> list[float]:
        size = len(hypotheses[0])
        untestable = [np.nan, size, np.nan, np.nan]
        if not size or any(len(rows) != size for rows in hypotheses):
            return untestable
        estimates, covariances = [], []
        for fit, rows in zip(self.fits, self._aligned(hypotheses)):
            delta, on_coefficients = covariance_for(fit, rows)
            free = delta.free_part(on_coefficients @ delta.basis)
            if fit.settings.constraints and np.linalg.matrix_rank(free) < size:
                return untestable
            estimates.append(contrast_table(fit, rows)[0])
            covariances.append(delta.of(on_coefficients))
        if not np.isfinite(covariances).all():
            return untestable
        # With few clusters a sandwich can have too low a rank, and averaging would only hide that.
        sizes = np.linalg.eigvalsh(np.array(covariances))
        if (sizes[:, 0] <= 1e-13 * sizes[:, -1]).any():
            return untestable
        degrees, factors = np.array([joint_degrees(*pair, canonical) for pair in zip(self.fits, hypotheses)]).T
        statistic, df = d1(np.array(estimates), np.array(covariances), float(self._complete(degrees)))
        # Kenward-Roger and CR2 scale their F to go with their own degrees of freedom.
        statistic *= factors.mean() if self.df_complete is None else 1.0
        pvalue = stats.chi2.sf(size * statistic, size) if df > 1e12 else stats.f.sf(statistic, size, df)
        return [statistic, size, df, float(pvalue)]

    def _aligned(self, hypotheses: list[Array]) -> list[Array]:
        """Each fit states a hypothesis in a basis of its own, and for types 1 and 2 its span moves with the data too.

        The rows that come back agree on the average of the directions that the fits test, which neither the order of
        the fits nor the coding of factors changes. The first fit's conditioned columns only keep the algebra accurate.
        """
        bases = [block_diag(*(part.basis.matrix for part in fit.spec.parts.values())) for fit in self.fits]
        size, tested = len(bases[0]), len(hypotheses[0])
        roots = np.linalg.solve(bases[0], np.array(bases))
        conditioned = [rows[:, :size] @ bases[0] for rows in hypotheses]
        directions = np.hstack([root @ np.linalg.qr((rows @ root).T)[0] for rows, root in zip(conditioned, roots)])
        metric = sum(root @ root.T for root in roots)
        average = metric @ eigh(directions @ directions.T, metric)[1][:, -tested:]
        return [np.linalg.solve(own @ average, rows) for own, rows in zip(conditioned, hypotheses)]
