"""Response distributions. A family is one file, imported here and named in `FAMILIES`."""

from mixedglm.families.base import Family
from mixedglm.families.beta import Beta
from mixedglm.families.betabinomial import BetaBinomial
from mixedglm.families.binomial import Binomial
from mixedglm.families.compois import ConwayMaxwellPoisson
from mixedglm.families.gamma import Exponential, Gamma
from mixedglm.families.gaussian import Gaussian
from mixedglm.families.genpois import GeneralizedPoisson
from mixedglm.families.inverse_gaussian import InverseGaussian
from mixedglm.families.lognormal import LogNormal
from mixedglm.families.multinomial import Multinomial
from mixedglm.families.nbinom1 import NegativeBinomial1
from mixedglm.families.nbinom2 import NegativeBinomial2
from mixedglm.families.ordbeta import OrderedBeta
from mixedglm.families.ordinal import Ordinal
from mixedglm.families.poisson import Poisson
from mixedglm.families.student import Student
from mixedglm.families.truncated import Truncated
from mixedglm.families.tweedie import Tweedie
from mixedglm.families.weibull import Weibull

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
    "compois": ConwayMaxwellPoisson(),
    "genpois": GeneralizedPoisson(),
    "truncated_nbinom1": Truncated(NegativeBinomial1()),
    "truncated_compois": Truncated(ConwayMaxwellPoisson()),
    "truncated_genpois": Truncated(GeneralizedPoisson()),
    "student": Student(),
    "inverse_gaussian": InverseGaussian(),
    "ordbeta": OrderedBeta(),
    "weibull": Weibull(),
    "lognormal": LogNormal(),
    "ordinal": Ordinal(),
    "multinomial": Multinomial(),
}
# A quasi-likelihood borrows a family's variance function and frees its scale.
QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial", "quasigamma": "exponential"}
ALIASES = {"negativebinomial": "nbinom2", "inversegaussian": "inverse_gaussian"}
