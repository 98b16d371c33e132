"""Sandwich covariances, in the optimiser's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._codes import parents
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.formula.design import Design

HETEROSCEDASTIC = ("HC0", "HC1", "HC2", "HC3")
BIAS_REDUCED = ("CR2", "CR3")
CLUSTERED = ("CR0", "CR1", *BIAS_REDUCED)


def covariance_root(covariance: Array) -> Array:
    """A matrix whose product with its transpose is `covariance`, which constraints make singular."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def dependence(design: Design) -> dict[str, Array]:
    """The codes of every factor that makes observations dependent."""
    name = design.spec.blocks.name if design.spec.blocks else design.request.residual_text or "the row"
    related = {group: np.zeros(design.size, np.intp) for group in design.spec.related}
    return design.codes | related | ({} if design.blocks is None else {name: design.blocks.codes})


def straddling(design: Design, clusters: Array) -> list[str]:
    """The factors that have a level in more than one cluster."""
    return [name for name, codes in dependence(design).items() if parents(codes, codes.max() + 1, clusters) is None]


def outermost(design: Design, purpose: str) -> Array:
    """The codes of the factor within which all others are nested."""
    design.spec.require_independent_levels(purpose, "Use the model's own errors, or a parametric bootstrap.")
    factors = dependence(design)
    for codes in factors.values():
        if not straddling(design, codes):
            return codes
    raise ValueError(f"{purpose} needs independent groups, but {listing(factors)} are crossed.")


def _adjustment(fit: Fit, leverage: Array | None) -> tuple[Array, Array | float]:
    """Each observation's cluster, and the factor on each cluster's squared score."""
    kind, clusters = fit.settings.cov_type, fit.settings.clusters
    if clusters is not None:
        count = int(clusters.max()) + 1
        return clusters, count / (count - 1) if kind == "CR1" else 1.0
    if kind in ("HC2", "HC3"):
        assert leverage is not None
        if leverage.max() > 1 - 1e-10:
            raise ValueError(
                f"{kind} is undefined: the row {listing(fit.design.index[[leverage.argmax()]])} has leverage 1."
            )
        return np.arange(fit.nobs), (1 - leverage) ** (-1 if kind == "HC2" else -2)
    return np.arange(fit.nobs), fit.nobs / (fit.nobs - fit.estimated_fixed) if kind == "HC1" else 1.0


def sandwich_covariance(fit: Fit, covariance: Array) -> Array:
    """In place of `covariance`, the model's own."""
    bread, leverage = fit.likelihood.sandwich(fit.point, covariance)
    clusters, factor = _adjustment(fit, leverage)
    scores = bread @ fit.likelihood.cluster_scores(fit.point, clusters)
    return (scores * factor) @ scores.T


@dataclass
class BiasReduced:
    """The CR2 or CR3 covariance. For its degrees of freedom, with G a cluster's weights on its residuals: `own` holds
    each cluster's G'VG, and `shared` its X'G times a root of the model's covariance."""

    covariance: Array
    own: Array
    shared: Array

    def degrees(self, contrasts: Array) -> float:
        """Of the Wishart distribution that matches the estimate's mean and total variance under the model."""
        own, shared = contrasts @ self.own @ contrasts.T, self.shared @ contrasts.T
        within = shared.swapaxes(1, 2) @ shared
        root = np.linalg.inv(np.linalg.cholesky((own - within).sum(0)))
        own, within, shared = root @ own @ root.T, root @ within @ root.T, shared @ root.T
        moments = np.tensordot(shared, shared, (0, 0))

        def total_variance(blocks: Array) -> float:
            return float(np.sum(blocks**2) + np.sum(np.einsum("jss->j", blocks) ** 2))

        total = (
            np.sum(moments**2)
            + np.einsum("asbt,atbs->", moments, moments)
            - total_variance(within)
            + total_variance(own - within)
        )
        return float(len(contrasts) * (len(contrasts) + 1) / total)


def _unbiased_weights(x: Array, v: Array, bread: Array) -> Array:
    """Bell and McCaffrey's weights on the residuals of clusters with these (clusters, rows, ...) X and V."""
    lower = np.linalg.cholesky(v)
    values, axes = np.linalg.eigh(lower.swapaxes(1, 2) @ (v - x @ bread @ x.swapaxes(1, 2)) @ lower)
    cutoff = 1e-12 * np.einsum("bii->b", v)[:, None] ** 2 / v.shape[1]
    axes = lower @ axes * np.where(values > cutoff, np.maximum(values, cutoff) ** -0.25, 0)[:, None]
    return axes @ (axes.swapaxes(1, 2) @ np.linalg.solve(v, x @ bread))


def _jackknife_weights(x: Array, v: Array, bread: Array, labels: Sequence[object]) -> Array:
    """Those that give the change in β without the cluster. `labels` names a row of each."""
    lower = np.linalg.cholesky(v)
    whitened = np.linalg.solve(lower, x)
    values, axes = np.linalg.eigh(np.eye(v.shape[1]) - whitened @ bread @ whitened.swapaxes(1, 2))
    if values.min() < 1e-9:
        row = listing([labels[int(values.min(1).argmin())]])
        raise ValueError(
            f"CR3 is undefined, since the cluster of the row {row} alone determines a coefficient. Use CR2."
        )
    return np.linalg.solve(lower.swapaxes(1, 2), axes / values[:, None] @ axes.swapaxes(1, 2) @ whitened @ bread)


@memoized
def bias_reduced(fit: Fit) -> BiasReduced:
    """CR2 or CR3, with the fitted V as the working model. Clusters of one size go together."""
    clusters = fit.settings.clusters
    assert clusters is not None
    columns, residuals, bread = fit.likelihood.least_squares(fit.point)
    sizes = np.bincount(clusters)
    what = f"{fit.settings.cov_type} with {len(sizes):,} clusters of up to {sizes.max():,} rows"
    _limits.check_memory(what, 10.0 * sizes.max() ** 2 + 4.0 * len(sizes) * bread.size, "Use CR1.")
    order, starts = np.argsort(clusters, kind="stable"), np.cumsum(sizes) - sizes
    root = covariance_root(bread)
    scores, own, shared = [], [], []
    for size in np.unique(sizes):
        firsts = starts[sizes == size]
        for chunk in np.array_split(firsts, min(1 + len(firsts) * size**2 // 2**21, len(firsts))):
            rows = order[chunk[:, None] + np.arange(size)]
            x, v = np.moveaxis(columns[:, rows], 0, -1), fit.likelihood.marginal_covariance(fit.point.x, rows)
            if fit.settings.cov_type == "CR2":
                weights = _unbiased_weights(x, v, bread)
            else:
                weights = _jackknife_weights(x, v, bread, fit.design.index[rows[:, 0]])
            scores.append(np.einsum("bn,bnp->bp", residuals[rows], weights))
            own.append(weights.swapaxes(1, 2) @ v @ weights)
            shared.append(root.T @ x.swapaxes(1, 2) @ weights)
    total = np.concatenate(scores)
    return BiasReduced(total.T @ total, np.concatenate(own), np.concatenate(shared))
