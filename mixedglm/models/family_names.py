"""Family and link arguments, as names or as statsmodels objects, resolved to our names."""

from typing import Any

from statsmodels.genmod import families as sm_families

from mixedglm._checks import listing, suggestion
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.families import ALIASES, FAMILIES, QUASI
from mixedglm.families.links import LINKS

_FAMILIES = {"Gaussian": "gaussian", "Poisson": "poisson", "Binomial": "binomial", "Gamma": "gamma"}
_FAMILIES |= {"NegativeBinomial": "nbinom2", "Tweedie": "tweedie"}
_POWERS = {1.0: "identity", -1.0: "inverse", 0.5: "sqrt", 0.0: "log"}
_SUITABLE = {
    "identity": ("identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt"),
    "log": ("log", "identity", "inverse", "sqrt"),
    "logit": ("logit", "probit", "cloglog", "log", "identity"),
}


def _link_name(link: Any) -> str:
    link = link() if isinstance(link, type) else link
    if isinstance(link, sm_families.links.Link):
        # By the exact class: Probit and CLogLog are subclasses of Logit.
        name = type(link).__name__.lower().replace("cauchy", "cauchit")
        link = _POWERS.get(link.power, name) if isinstance(link, sm_families.links.Power) else name
    if not isinstance(link, str) or link not in LINKS:
        raise ValueError(f"link must be one of {listing(LINKS, 10)} or its statsmodels object, not {link!r}.")
    return link


def resolve(family: Any, link: Any) -> tuple[str, str]:
    is_instance = not isinstance(family, type)
    family = family if is_instance else family()
    if isinstance(family, sm_families.Family):
        own = _link_name(family.link)
        if link is not None and _link_name(link) != own and own != _link_name(type(family).links[0]):
            raise ValueError(f"The family object has the {own} link, but link={link!r}.")
        for name in ("alpha", "var_power"):
            if is_instance and (value := getattr(family, name, None)) is not None:
                warn(f"The family's {name}={value:g} is not held fixed: mixedglm estimates it.", InferenceWarning)
        family, link = _FAMILIES.get(type(family).__name__, type(family).__name__), own if link is None else link
    known = [*FAMILIES, *QUASI]
    name = ALIASES.get(family.lower(), family.lower()) if isinstance(family, str) else family
    if not isinstance(name, str) or name not in known:
        # By spelling, "negative_binomial" is nearest to "betabinomial".
        advice = suggestion("nbinom2" if str(name).startswith(("neg", "nb")) else family, known)
        raise ValueError(f"Unknown family {family!r}.{advice} The families are {listing(known, 30)}.")
    own_family = FAMILIES[QUASI.get(name, name)]
    link = own_family.scale if link is None else _link_name(link)
    suitable = own_family.links or _SUITABLE[own_family.scale]
    if link not in suitable:
        raise ValueError(f"The {link} link does not suit the {name} family, which takes {listing(suitable)}.")
    return name, link
