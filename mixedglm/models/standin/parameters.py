"""MixedLM's packed parameters, and what its `free` means.

The packed covariance parameters are the lower triangle of cov_re and then vcomp, both over the scale. With `use_sqrt`
they are the lower triangle of the Cholesky factor and the roots of vcomp. `free` masks the gradient in these, so each
one with a zero in the mask stays at its starting value. Only the lower triangle of the mask counts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from statsmodels.regression.mixed_linear_model import MixedLMParams

from mixedglm._types import Array


def parameters(fe_params: Any, cov_re: Any, vcomp: Any) -> MixedLMParams:
    """A copy, in plain arrays."""
    fixed, components = (np.array(part, float, ndmin=1) for part in (fe_params, vcomp))
    matrix = np.array(cov_re, float, ndmin=2) if np.size(cov_re) else np.empty((0, 0))
    return MixedLMParams.from_components(fixed, matrix, vcomp=components)


def read_parameters(model: Any, given: Any, argument: str, has_fe: tuple[bool, ...]) -> MixedLMParams:
    """From a `MixedLMParams`, or a packed vector with or without the fixed effects, as `has_fe` allows."""
    if not isinstance(given, MixedLMParams):
        packed, lengths = np.array(given, float, ndmin=1), [model.k_re2 + model.k_vc + model.k_fe * f for f in has_fe]
        if packed.ndim != 1 or len(packed) not in lengths:
            raise ValueError(
                f"invalid {argument}: it must be a MixedLMParams, such as results.params_object, or "
                f"{' or '.join(map(str, lengths))} packed values, but has shape {packed.shape}."
            )
        with_fe = has_fe[lengths.index(len(packed))]
        given = MixedLMParams.from_packed(packed, model.k_fe, model.k_re, model.use_sqrt, with_fe)
    found = parameters(*(getattr(given, name, ()) for name in ("fe_params", "cov_re", "vcomp")))
    if not found.k_fe and argument != "free":
        found = parameters(np.zeros(model.k_fe), found.cov_re, found.vcomp)
    expected = {"fe_params": (model.k_fe,), "cov_re": (model.k_re, model.k_re), "vcomp": (model.k_vc,)}
    for name, shape in expected.items():
        if (values := getattr(found, name)).shape != shape or not np.isfinite(values).all():
            raise ValueError(f"{argument}.{name} must be finite and have shape {shape}, but is {values.tolist()}.")
    return found


def cholesky(covariance: Array) -> Array:
    """As MixedLM packs it: a matrix that is not positive definite loses its correlations."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.diag(np.sqrt(covariance.diagonal()))


def root_score(score: Array, packed: Array, k_re: int) -> Array:
    """From the gradient in the covariances to that in their `packed` roots."""
    entries = np.tril_indices(k_re)
    split, slope, root = len(entries[0]), np.zeros((k_re, k_re)), np.zeros((k_re, k_re))
    slope[entries], root[entries] = score[:split], packed[:split]
    return np.append(((slope + slope.T) @ root)[entries], 2 * packed[split:] * score[split:])


def connected_sets(links: Array) -> list[Array]:
    """The sets of effects that a symmetric mask links, directly or through others."""
    member = connected_components(links, directed=False)[1]
    return [np.flatnonzero(member == at) for at in np.unique(member)]


@dataclass(frozen=True)
class Holds:
    """Where `free` is zero, the packed parameters stay as in `start`.

    `variance` holds one more, for a profile: a position among the effects and then the components, and its value.
    """

    free: MixedLMParams
    start: MixedLMParams
    use_sqrt: bool
    variance: tuple[int, float] | None = None

    @classmethod
    def of(cls, free: MixedLMParams | None, start: MixedLMParams, use_sqrt: bool) -> "Holds":
        if free is None:
            free = parameters(np.ones(start.k_fe), np.ones_like(start.cov_re), np.ones(start.k_vc))
        lower = np.tril(free.cov_re) != 0
        return cls(parameters(free.fe_params != 0, lower | lower.T, free.vcomp != 0), start, use_sqrt)

    @property
    def estimated(self) -> Array:
        """A mask over `results.params`."""
        return self.free.get_packed(use_sqrt=False, has_fe=True) != 0

    @property
    def values(self) -> Array:
        """The lower triangle whose entries are held: that of cov_re, or its Cholesky factor."""
        return cholesky(self.start.cov_re) if self.use_sqrt else np.tril(self.start.cov_re)

    def blocks(self) -> list[Array] | None:
        """The sets of correlated effects, if all that is held is the independence of those sets."""
        zeros = self.zero_covariances()
        if zeros is None or not (self.free.fe_params.all() and self.free.vcomp.all()):
            return None
        blocks = connected_sets(~zeros)
        return None if any(zeros[np.ix_(own, own)].any() for own in blocks) else blocks

    def zero_covariances(self) -> Array | None:
        """A symmetric mask of the held entries of cov_re, if all that is held of it is that they are zero."""
        held = self.free.cov_re == 0
        if held.diagonal().any() or self.values[held].any():
            return None
        # A zero in the factor is a zero covariance unless the two effects share an earlier column.
        factor = np.tril(~held)
        return None if self.use_sqrt and (factor @ factor.T)[held].any() else held
