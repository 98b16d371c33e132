"""The arguments `cov_prior` and `fe_prior` of `fit`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mixedglm._checks import listing, one_of, suggestion
from mixedglm.covariance.residual.combined import Residual
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.prior import NormalPrior, Prior, WishartPrior
from mixedglm.fitting.settings import Settings


def read_fe_prior(given: Any, layout: Layout) -> dict[str, float]:
    """The prior standard deviation of each coefficient that has a finite one."""
    mean = layout.names[layout.slices["mean"]]
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        stated = dict(given)
    elif np.ndim(given) == 0 or np.shape(given) == (len(mean),):
        stated = dict(zip(mean, np.broadcast_to(np.array(given, object), len(mean))))
    else:
        raise ValueError(f"fe_prior needs one number, one for each of the {len(mean)} fixed effects, or a dict.")
    known = [parameter.name for parameter in layout.parameters if parameter.is_coefficient and not parameter.closed]
    for name, sd in stated.items():
        if name not in known:
            advice = suggestion(name, known) or f" It applies to {listing(known, 12)}."
            raise ValueError(f"fe_prior names {name!r}, which is not among the coefficients.{advice}")
        if isinstance(sd, bool) or not isinstance(sd, Real) or not float(sd) > 0:
            raise ValueError(f"fe_prior must be a positive standard deviation, not {sd!r}.")
    return {name: float(stated[name]) for name in known if np.isfinite(float(stated.get(name, np.inf)))}


def check_priors(settings: Settings, layout: Layout, is_linear: bool) -> None:
    """`settings` has a prior."""
    one_of("cov_prior", settings.cov_prior, (None, "wishart"))
    name = "cov_prior" if settings.cov_prior else "fe_prior"
    conflicts = {
        "PQL or a quasi family, which has no likelihood": settings.approx == "pql",
        "method='scoring'": settings.method == "scoring" and bool(settings.fe_prior),
        f"ddf={settings.ddf!r}": settings.is_kenward_roger,
        f"cov_type={settings.cov_type!r}": settings.cov_type != "nonrobust",
    }
    for what, applies in conflicts.items():
        if applies:
            raise ValueError(f"{name} cannot be combined with {what}.")
    if settings.fe_prior and settings.reml and not is_linear:
        raise ValueError("fe_prior cannot be combined with reml=True, which gives the fixed effects a flat prior.")
    if settings.cov_prior and not layout.structures:
        raise ValueError("cov_prior needs normal random effects, and the model has none.")
    for structure, _ in layout.structures if settings.cov_prior else ():
        if structure.rank < structure.dimension:
            raise ValueError(
                f"cov_prior rules out a covariance of reduced rank, as rr gives to {structure.effects.group!r}."
            )
    held = settings.constraints.values
    for own in layout.parameters if settings.cov_prior else ():
        if own.kind in ("sd", "cor") and held.get(own.name) in (own.lower, own.upper):
            raise ValueError(f"cov_prior rules out {own.name} = {held[own.name]:g}, at which fixed holds it.")


def make_priors(settings: Settings, layout: Layout, residual: Residual | None = None) -> list[Prior]:
    priors: list[Prior] = [WishartPrior(layout, residual)] if settings.cov_prior else []
    if settings.fe_prior:
        deviations = np.array([settings.fe_prior.get(name, np.inf) for name in layout.names])
        priors.append(NormalPrior(layout, deviations**-2.0))
    return priors


def describe_priors(settings: Settings, mean: list[str]) -> str:
    """`mean` names the fixed effects of the mean."""
    parts = ["an improper Wishart prior on each covariance of random effects"] if settings.cov_prior else []
    for sd in dict.fromkeys(settings.fe_prior.values()):
        names = [name for name, own in settings.fe_prior.items() if own == sd]
        parts.append(f"a normal prior of SD {sd:g} on {'the fixed effects' if names == mean else listing(names)}")
    return " and ".join(parts)
