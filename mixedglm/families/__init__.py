"""Response distributions. A family is one file, imported here and named in `FAMILIES`."""

from mixedglm.families.base import Family
from mixedglm.families.beta import Beta
from mixedglm.families.betabinomial import BetaBinomial
from mixedglm.families.binomial import Binomial
from mixedglm.families.gamma import Exponential, Gamma
from mixedglm.families.gaussian import Gaussian
from mixedglm.families.nbinom1 import NegativeBinomial1
from mixedglm.families.nbinom2 import NegativeBinomial2
from mixedglm.families.poisson import Poisson
from mixedglm.families.truncated import Truncated
from mixedglm.families.tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "nbinom1": NegativeBinomial1(),
    "nbinom2": NegativeBinomial2(),
    "gamma": Gamma(),
    "exponential": Exponential(),
    "truncated_poisson": Truncated(Poisson()),
    "truncated_nbinom2": Truncated(NegativeBinomial2()),
    "betabinomial": BetaBinomial(),
    "beta": Beta(),
    "tweedie": Tweedie(),
}
# A quasi-likelihood borrows a family's variance function and frees its scale.
QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial", "quasigamma": "exponential"}
ALIASES = {"negativebinomial": "nbinom2"}
