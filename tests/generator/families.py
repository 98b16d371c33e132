"""Links and response distributions, by their textbook formulas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, logsumexp, ndtr, ndtri, xlogy

from generator import parameters


class Link(NamedTuple):
    apply: Callable
    inverse: Callable
    power: float = 0  # The linear predictor has the response's unit to this power.


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, 1),
    "log": Link(np.log, np.exp),
    "logit": Link(logit, expit),
    "probit": Link(ndtri, ndtr),
    "cloglog": Link(lambda mu: np.log(-np.log1p(-mu)), lambda eta: -np.expm1(-np.exp(eta))),
    "inverse": Link(lambda mu: 1 / mu, lambda eta: 1 / eta, -1),
    "sqrt": Link(np.sqrt, lambda eta: np.where(np.real(eta) > 0, eta**2, np.nan), 0.5),
}
NEARLY_ZERO = 1e-30


def rising(r, y):
    """The sum of log(1 + j r) over j < y. Stirling's series keeps it accurate as r goes to 0."""
    a = 1 / np.maximum(r, NEARLY_ZERO)

    def tail(x):
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    series = (a + y - 0.5) * np.log1p(y / a) - y + tail(a + y) - tail(a)
    return np.where(a > 50, series, gammaln(a + y) - gammaln(a) - y * np.log(a))


# Each takes the response, trials, dispersion and power, and gives the log-density as a function of the mean.
def gaussian(y, n, sigma, power):
    return lambda mu: -(((y - mu) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))


def poisson(y, n, d, power):
    constant = gammaln(y + 1)
    return lambda mu: y * np.log(mu) - mu - constant


def nbinom2(y, n, alpha, power):
    alpha = np.maximum(alpha, NEARLY_ZERO)
    constant = rising(alpha, y) - gammaln(y + 1)
    return lambda mu: constant + y * np.log(mu) - (y + 1 / alpha) * np.log1p(alpha * mu)


def nbinom1(y, n, alpha, power):
    return lambda mu: nbinom2(y, n, alpha / mu, power)(mu)


def binomial(y, n, d, power):
    constant = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
    return lambda mu: np.where(mu <= 1, constant + xlogy(y, mu) + xlogy(n - y, 1 - mu), np.nan)


def betabinomial(y, n, alpha, power):
    plain, constant = binomial(y, n, None, None), rising(alpha, n)
    return lambda mu: plain(mu) + rising(alpha / mu, y) + rising(alpha / (1 - mu), n - y) - constant


def beta(y, n, phi, power):
    constant = gammaln(phi) - np.log(y) + (phi - 1) * np.log1p(-y)
    return lambda mu: constant + mu * phi * logit(y) - gammaln(mu * phi) - gammaln((1 - mu) * phi)


def gamma(y, n, phi, power):
    constant = -gammaln(1 / phi) - np.log(y) - (np.log(phi) + 1) / phi
    return lambda mu: constant + (np.log(y / mu) - (y - mu) / mu) / phi


def tweedie(y, n, phi, power):
    """A Poisson sum of gammas. The series does not involve the mean."""
    shape, amount = (2 - power) / (power - 1), np.where(y > 0, y, y.max())
    peak = np.minimum(np.nan_to_num(amount ** (2 - power) / (phi * (2 - power))), 1e5)
    reach = int(8 * np.sqrt(peak.max()) + 8)
    j = np.maximum(np.rint(peak) - reach, 1) + np.arange(reach + min(reach, int(peak.max()) + 1))[:, None, None]
    rate = shape * np.log(amount / (phi * (power - 1))) - np.log(phi * (2 - power))
    series = logsumexp(j * rate - gammaln(j + 1) - gammaln(j * shape), axis=0) - np.log(amount)
    constant = np.where(y > 0, series, 0)
    return lambda mu: constant + (y / (1 - power) - mu / (2 - power)) * mu ** (1 - power) / phi


def compois(y, n, phi, power):
    """Newton's method finds the rate that gives the mean."""

    def density(mu):
        mu, nu = np.broadcast_arrays(mu, 1 / phi)
        mu = np.where(mu < 500, mu, np.nan)
        logs, norms = np.full((2, *mu.shape), np.nan)
        reach = np.ceil(np.log2(mu + np.minimum(8 * np.sqrt(mu / nu) + 12 / nu, 36 * (1 + mu)) + 4))
        for size in np.unique(reach[reach < 12]):
            own, j = reach == size, np.arange(2**size)
            m, fall = mu[own], np.outer(nu[own], gammaln(j + 1))
            log = np.log(m) + (nu[own] - 1) * np.log(m + 0.5 + 0.5 / (1 + 2 * m))
            for _ in range(40):
                terms = np.outer(log, j) - fall
                top = terms.max(1)
                total, first, second = np.vander(j, 3, True).T @ np.exp(terms - top[:, None]).T
                step = np.log(m * total / first) / (second / first - first / total)
                log = log + np.clip(step, -2, 2)
                if not np.any(np.abs(step) > 1e-7):
                    break
            logs[own], norms[own] = log, top + np.log(total) + step * (m + first / total) / 2
        return y * logs - nu * gammaln(y + 1) - norms

    return density


def genpois(y, n, phi, power):
    def density(mu):
        theta = mu / np.sqrt(phi)
        rate = theta + (1 - phi**-0.5) * y
        return np.where(y > 0, np.log(theta) + (y - 1) * np.log(rate), 0) - rate - gammaln(y + 1)

    return density


def student(y, n, sigma, df):
    half = np.minimum(df, 1e12) / 2
    peak = np.where(half > 1e4, -1 / (8 * half), gammaln(half + 0.5) - gammaln(half) - np.log(half) / 2)
    return lambda mu: (
        peak - np.log(2 * np.pi * sigma**2) / 2 - (half + 0.5) * np.log1p(((y - mu) / sigma) ** 2 / 2 / half)
    )


def inverse_gaussian(y, n, phi, power):
    constant = np.log(2 * np.pi * phi * y**3) / 2
    return lambda mu: np.where(mu > 0, -((y / mu - 1) ** 2) / (2 * phi * y) - constant, np.nan)


def ordbeta_ends(mu, cuts):
    return expit(logit(cuts[:, :1]) - logit(mu)), expit(logit(mu) - logit(cuts[:, 1:]))


def ordbeta(y, n, phi, cuts):
    inside = beta(np.where((y > 0) & (y < 1), y, 0.5), n, phi, None)

    def density(mu):
        zero, one = ordbeta_ends(mu, cuts)
        return np.where(y == 0, np.log(zero), np.where(y == 1, np.log(one), np.log(1 - zero - one) + inside(mu)))

    return density


def ordbeta_mean(mu, phi, cuts):
    zero, one = ordbeta_ends(mu, cuts)
    return (1 - zero - one) * mu + one


def weibull(y, n, sigma, power):
    return lambda mu: np.log(y / mu) / sigma - (y / mu) ** (1 / sigma) - np.log(sigma * y)


def lognormal(y, n, sigma, power):
    return lambda mu: gaussian(np.log(y), n, sigma, power)(np.log(mu)) - np.log(y)


def by_inversion(density, least):
    """Draws of counts from `least` on, from a table of their probabilities."""

    def draw(rng, mu, n, d, power):
        if not 0 < mu.min() <= mu.max() < 300:
            raise ValueError("A mean is out of range.")
        shares, y = rng.random(mu.shape), np.empty(mu.shape)
        mu, d = np.broadcast_arrays(mu, d)
        left, size = np.ones(mu.shape, bool), 32
        while left.any():
            counts = np.arange(least, size + 0.0)[:, None]
            with np.errstate(all="ignore"):
                chances = np.nan_to_num(np.exp(density(counts, n, d[left], power)(mu[left])))
            y[left] = least + np.minimum(np.sum(chances.cumsum(0) < shares[left], 0), np.sum(chances > 0, 0) - 1)
            left, size = left & (y == size - 1) & (size < 4096), 4 * size
        return y

    return draw


def draw_ordbeta(rng, mu, n, phi, cuts):
    (zero, one), shares = ordbeta_ends(mu, cuts), rng.random(mu.shape)
    return np.where(shares < zero, 0, np.where(shares > 1 - one, 1, FAMILIES["beta"].draw(rng, mu, n, phi, None)))


def draw_nbinom2(rng, mu, n, alpha, power):
    alpha = np.maximum(alpha, 1e-12)
    return rng.poisson(rng.gamma(1 / alpha, alpha * mu))


def draw_betabinomial(rng, mu, n, alpha, power):
    alpha, mu = np.maximum(alpha, 1e-12), np.clip(mu, 1e-15, 1 - 1e-15)
    return rng.binomial(n, rng.beta(mu / alpha, (1 - mu) / alpha))


def draw_tweedie(rng, mu, n, phi, power):
    claims = rng.poisson(mu ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(claims * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1))


def draw_scaled_counts(rng, mu, n, scale):
    """Counts, or successes of `n`, with `scale` times the plain variance, or as near to that as can be."""
    if scale >= 1 and n is None:
        return draw_nbinom2(rng, mu, n, (scale - 1) / mu, None)
    if scale >= 1:
        return draw_betabinomial(rng, mu, n, (scale - 1) / np.maximum(n - scale, 1e-3), None)
    plain, mean, variance = (rng.poisson(mu), mu, mu) if n is None else (rng.binomial(n, mu), n * mu, n * mu * (1 - mu))
    # A mixture with the mean rounded at random, which has the least variance.
    least = (np.ceil(mean) - mean) * (mean - np.floor(mean))
    is_plain = rng.random(mu.shape) * (variance - least) < scale * variance - least
    return np.where(is_plain, plain, np.floor(mean + rng.random(mu.shape)))


class Dispersion(NamedTuple):
    name: str
    typical: float
    power: float = 0  # Of the response's unit.
    may_vanish: bool = False


@dataclass(frozen=True)
class Family:
    density: Callable
    draw: Callable
    # For each link, the default first: a typical mean, and a typical effect on the link's scale.
    links: dict
    dispersion: Dispersion | None = None
    zeros: str | None = None  # What zi= means: "inflated" or "hurdle".
    mean: Callable = lambda mu, d, power: mu
    variance: Callable | None = None  # The variance function, if PQL applies.
    has_unit: bool = False
    has_trials: bool = False
    has_power: bool = False
    is_continuous: bool = False
    is_quasi: bool = False
    width: float = 0.02  # Of the differences that give its derivatives, in typical effects.
    shapes: parameters.Block | None = None  # Further parameters, which take the place of the power.


def truncated(family):
    def log_positive(mu, d):
        return np.log(-np.expm1(family.density(0.0, None, d, None)(mu)))

    def density(y, n, d, power):
        whole, zero = family.density(y, n, d, power), family.density(0.0, n, d, power)
        return lambda mu: whole(mu) - np.log(-np.expm1(zero(mu)))

    def draw(rng, mu, n, d, power):
        """By inverting the distribution function, since rejection is slow at small means."""
        mu, alpha = np.broadcast_arrays(mu, 0.0 if d is None else d)
        mass = np.exp(density(1.0, n, d, power)(mu)).ravel()
        y, at, left = np.ones(mu.size), np.arange(mu.size), rng.random(mu.size)
        large = mu.ravel() > 30
        at, mass, left, m, a = (v[~large] for v in (at, mass, left, mu.ravel(), alpha.ravel()))
        for count in range(1, 5000):
            more = left > mass
            at, left, mass, m, a = (v[more] for v in (at, left - mass, mass, m, a))
            if not len(at):
                break
            y[at] += 1
            mass = mass * m * (1 + a * count) / ((count + 1) * (1 + a * m))
        while large.any():
            y[large] = draw_nbinom2(rng, mu.ravel()[large], n, alpha.ravel()[large], power)
            large &= y == 0
        return y.reshape(mu.shape)

    def mean(mu, d, power):
        return mu / np.exp(log_positive(mu, d))

    return Family(density, draw, {"log": (3, 0.5)}, family.dispersion, "hurdle", mean)


def quasi(family, stand_in):
    """It has no distribution, so data come from one with its mean and variance."""
    borrowed = {"draw": stand_in.draw, "dispersion": stand_in.dispersion}
    return replace(family, zeros=None, is_quasi=True, **borrowed)


# Under a link that can leave the range of the mean, effects are small enough that it seldom does.
COUNTS = {"log": (4, 0.5), "sqrt": (16, 0.35), "identity": (30, 2.5)}
SHARES = {"logit": (0.45, 0.7), "probit": (0.45, 0.45), "cloglog": (0.4, 0.4)}
AMOUNTS = {"log": (2, 0.5), "inverse": (2, 0.04), "identity": (2, 0.16), "sqrt": (2, 0.1)}
ALPHA = Dispersion("alpha", 0.3, may_vanish=True)

FAMILIES = {
    "gaussian": Family(
        gaussian,
        lambda rng, mu, n, sigma, power: rng.normal(mu, sigma),
        {"identity": (3, 1), "log": (12, 0.2), "inverse": (15, 0.006), "sqrt": (15, 0.3)},
        Dispersion("sigma", 0.8, 1),
        variance=np.ones_like,
        has_unit=True,
        is_continuous=True,
    ),
    "poisson": Family(poisson, lambda rng, mu, *_: rng.poisson(mu), COUNTS, None, "inflated", variance=lambda mu: mu),
    "nbinom2": Family(
        nbinom2, draw_nbinom2, {"log": (4, 0.5), "sqrt": (25, 0.35)}, ALPHA._replace(typical=0.25), "inflated"
    ),
    "nbinom1": Family(
        nbinom1,
        lambda rng, mu, n, alpha, power: draw_nbinom2(rng, mu, n, alpha / mu, power),
        COUNTS,
        ALPHA._replace(typical=1.2),
        "inflated",
    ),
    "binomial": Family(
        binomial,
        lambda rng, mu, n, *_: rng.binomial(n, mu),
        SHARES | {"log": (0.2, 0.15)},
        zeros="inflated",
        variance=lambda mu: mu * (1 - mu),
        has_trials=True,
    ),
    "betabinomial": Family(
        betabinomial, draw_betabinomial, SHARES, ALPHA._replace(typical=0.15), "inflated", has_trials=True
    ),
    "beta": Family(
        beta,
        lambda rng, mu, n, phi, power: rng.beta(mu * phi + 1e-300, (1 - mu) * phi + 1e-300).clip(1e-12, 1 - 1e-12),
        SHARES,
        Dispersion("phi", 15),
        "hurdle",
        is_continuous=True,
    ),
    "gamma": Family(
        gamma,
        lambda rng, mu, n, phi, power: rng.gamma(1 / phi, phi * mu),
        AMOUNTS,
        Dispersion("phi", 0.12),
        "hurdle",
        variance=np.square,
        has_unit=True,
        is_continuous=True,
    ),
    "exponential": Family(
        lambda y, n, d, power: gamma(y, n, 1.0, power),
        lambda rng, mu, n, scale, power: rng.gamma(1 / (scale or 1), (scale or 1) * mu),  # PQL frees the scale.
        {"log": (2, 0.6)},
        zeros="hurdle",
        variance=np.square,
        has_unit=True,
    ),
    "tweedie": Family(
        tweedie,
        draw_tweedie,
        {"log": (2, 0.5)},
        Dispersion("phi", 1.2, 0.5),
        "inflated",
        has_unit=True,
        has_power=True,
        is_continuous=True,
    ),
}
FAMILIES |= {
    "truncated_poisson": truncated(FAMILIES["poisson"]),
    "truncated_nbinom2": truncated(FAMILIES["nbinom2"]),
    "quasipoisson": quasi(FAMILIES["poisson"], FAMILIES["nbinom1"]),
    "quasibinomial": quasi(FAMILIES["binomial"], FAMILIES["betabinomial"]),
    "quasigamma": quasi(FAMILIES["gamma"], FAMILIES["gamma"]),
}


def tabled(density, links, dispersion):
    return Family(density, by_inversion(density, 0), links, dispersion, "inflated")


def tabled_truncated(family):
    plain = truncated(family)
    return replace(plain, draw=by_inversion(plain.density, 1))


CUTS = parameters.Block(
    ["lower_cut", "upper_cut"],
    expit,
    lambda values: logit(np.clip(values, 1e-6, 1 - 1e-6)),
    lambda rng: rng.uniform([0.08, 0.8], [0.2, 0.92]),
)
TIMES = {"has_unit": True, "is_continuous": True, "zeros": "hurdle"}
FAMILIES |= {
    "compois": replace(tabled(compois, {"log": (3, 0.4)}, Dispersion("phi", 0.9)), width=0.005),
    "genpois": tabled(genpois, {"log": (4, 0.5), "sqrt": (16, 0.35)}, Dispersion("phi", 2)),
}
FAMILIES |= {
    **{f"truncated_{name}": tabled_truncated(FAMILIES[name]) for name in ("nbinom1", "compois", "genpois")},
    "student": Family(
        student,
        lambda rng, mu, n, sigma, df: mu + sigma * rng.standard_t(df, mu.shape),
        {"identity": (3, 1), "log": (12, 0.2)},
        Dispersion("sigma", 0.8, 1),
        has_unit=True,
        is_continuous=True,
        shapes=parameters.positive("df", 5),
        width=0.004,
    ),
    "inverse_gaussian": Family(
        inverse_gaussian,
        lambda rng, mu, n, phi, power: rng.wald(mu, 1 / phi),
        AMOUNTS,
        Dispersion("phi", 0.05, -1),
        variance=lambda mu: mu**3,
        **TIMES,
    ),
    "ordbeta": Family(
        ordbeta,
        draw_ordbeta,
        {"logit": SHARES["logit"]},
        Dispersion("phi", 15),
        mean=ordbeta_mean,
        is_continuous=True,
        shapes=CUTS,
    ),
    "weibull": Family(
        weibull,
        lambda rng, mu, n, sigma, power: mu * rng.weibull(1 / sigma, mu.shape),
        {"log": (2, 0.5)},
        Dispersion("sigma", 0.5),
        mean=lambda mu, sigma, power: mu * np.exp(gammaln(1 + sigma)),
        **TIMES,
    ),
    "lognormal": Family(
        lognormal,
        lambda rng, mu, n, sigma, power: rng.lognormal(np.log(mu), sigma),
        {"log": (2, 0.5)},
        Dispersion("sigma", 0.5),
        mean=lambda mu, sigma, power: mu * np.exp(sigma**2 / 2),
        **TIMES,
    ),
}
