"""Predicted random effects, laid out by group as MixedLM has them, and draws from the model."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.models.standin.grouped import GroupedData
from mixedglm.models.standin.likelihood import covariance_root


class GroupEffects:
    """Each group's correlated effects and then its components' effects. It holds no rows.

    `cov_re` and `vcomp` are over the scale, and `residuals` is V⁻¹r.
    """

    def __init__(self, data: GroupedData, names: list[Any], cov_re: Array, vcomp: Array, residuals: Array) -> None:
        count, design = data.codes.max() + 1, data.random_design()
        owner = np.concatenate([np.repeat(np.arange(count), len(names)), *(own.owner for own in data.components)])
        labels = [f"{own.name}[" + own.labels.astype(str).astype(object) + "]" for own in data.components]
        order = np.argsort(owner, kind="stable")
        self.labels = np.concatenate([np.tile(np.array(names, object), count), *labels])[order]
        self.bounds = np.searchsorted(owner[order], np.arange(count + 1))
        self.root = sparse.csr_array(_root(data, cov_re, vcomp))[order]
        loadings = design[:, order] @ self.root
        self.values = self.root @ (loadings.T @ residuals)
        # Λ keeps each effect within its group, so its columns can take the order of its rows.
        self.root, self.gram = self.root[:, order], sparse.csr_array(loadings.T @ loadings)[order][:, order]

    @cached_property
    def _indexes(self) -> list[pd.Index]:
        """Each group's labels. An index is slow to make, so groups with the same labels share one."""
        keys = [tuple(self.labels[start:stop]) for start, stop in pairwise(self.bounds)]
        known = {key: pd.Index(list(key)) for key in set(keys)}
        return [known[key].view() for key in keys]

    def means(self) -> list[pd.Series]:
        return list(map(pd.Series, np.split(self.values.copy(), self.bounds[1:-1]), self._indexes))

    def covariances(self, scale: float) -> list[pd.DataFrame]:
        """scale Λ(I + Λ'Z'ZΛ)⁻¹Λ', for all groups of one width at once."""
        widths = np.diff(self.bounds)
        _limits.check_memory("random_effects_cov", 5.0 * np.sum(widths**2.0), "results.lmm.ranef() has the variances.")
        found: dict[int, Array] = {}
        for width in np.unique(widths):
            groups = np.flatnonzero(widths == width)
            root, gram = (self._blocks(matrix, self.bounds[groups], width) for matrix in (self.root, self.gram))
            found |= zip(groups, scale * root @ np.linalg.solve(np.eye(width) + gram, root.transpose(0, 2, 1)))
        return [pd.DataFrame(found[at], index, index) for at, index in enumerate(self._indexes)]

    @staticmethod
    def _blocks(matrix: sparse.csr_array, starts: Array, width: int) -> Array:
        entries = matrix[(starts[:, None] + np.arange(width)).ravel()].tocoo()
        blocks, (block, row) = np.zeros((len(starts), width, width)), np.divmod(entries.row, max(width, 1))
        blocks[block, row, entries.col - starts[block]] = entries.data
        return blocks


def _root(data: GroupedData, cov_re: Array, vcomp: Array) -> Any:
    """Λ, for the columns of `data.random_design()`."""
    try:
        root = np.linalg.cholesky(cov_re)
    except np.linalg.LinAlgError:
        root = covariance_root(cov_re)
    parts = [sparse.kron(sparse.identity(data.codes.max() + 1), root)] if len(root) else []
    parts += [np.sqrt(variance) * sparse.identity(len(own.owner)) for variance, own in zip(vcomp, data.components)]
    return sparse.block_diag(parts, "csr")


class Distribution:
    """The distribution of the response at given parameters, over the random effects and the residuals.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
    >>> fit.model.get_distribution(fit.params, fit.scale, None).cov_re.round()
    array([[1378.]])
    """

    def __init__(self, data: GroupedData, exog: Array, params: Any, scale: float) -> None:
        self.exog, self.fe_params, self.scale = exog, params.fe_params, scale
        self.cov_re, self.vcomp = scale * params.cov_re, scale * params.vcomp
        self._loadings = data.random_design() @ _root(data, self.cov_re, self.vcomp)

    def rvs(self, n: Any = None, rng: Any = None, random_state: Any = None) -> Array:
        """Draw one response for every row.

        Parameters
        ----------
        n : optional
            Part of statsmodels' interface. There is always one draw for each row.
        rng, random_state : int, Generator or RandomState, optional
            Two names for the seed. A seed gives the same draws as in statsmodels.

        Returns
        -------
        ndarray
            The responses.

        Raises
        ------
        TypeError
            If the seed is none of those.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.get_distribution(fit.params, fit.scale, None).rvs(rng=1).shape
        (180,)
        """
        rng = random_state if rng is None else rng
        rng = rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
        rows, effects = self._loadings.shape
        random = self._loadings @ rng.normal(size=effects)
        return self.exog @ self.fe_params + random + np.sqrt(self.scale) * rng.normal(size=rows)
