"""The models on which mixedglm's speed is measured: real data and seeded simulations.

`WORKLOADS[name]()` returns a Workload. `size` multiplies the number of groups in a simulation.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import mixedglm as mg

DATA = Path(__file__).parent / "data"


class Workload(NamedTuple):
    formula: str
    data: pd.DataFrame
    family: str = "gaussian"  # gaussian is fitted by REML, the rest by Laplace ML
    zi: str | None = None
    residual: str | None = None
    nagq: int = 1
    # The same model as an R call on the data frame `d`, where neither lme4 nor glmmTMB fits it.
    nlme: str | None = None


def real(file: str, formula: str, family: str = "gaussian", nagq: int = 1) -> Callable[[], Workload]:
    def load() -> Workload:
        data = pd.read_csv(DATA / file) if "." in file else mg.datasets.load(file)
        if "r2" in data:
            data["r2"] = (data["r2"] == "Y").astype(int)
        if "outcome" in data:
            data["outcome"] = (data["outcome"] != "none or mild").astype(int)
        return Workload(formula, data, family, nagq=nagq)

    return load


def growth(size: float = 1, seed: int = 1) -> Workload:
    """An unbalanced cohort: 1M visits of 100,000 people."""
    rng = np.random.RandomState(seed)
    people = int(100_000 * size)
    who = np.repeat(np.arange(people), rng.randint(3, 18, people))
    t, x = rng.uniform(0, 5, who.size), rng.normal(size=who.size)
    treat = rng.binomial(1, 0.5, people)[who]
    b = rng.normal(size=(people, 2)) @ np.array([[2.0, 0.15], [0.0, 0.4]])
    y = 10 + 0.5 * t + 0.2 * treat * t + 0.3 * x + b[who, 0] + b[who, 1] * t + rng.normal(size=who.size)
    return Workload("y ~ t*treat + x + (t|id)", pd.DataFrame({"y": y, "t": t, "treat": treat, "x": x, "id": who}))


def three_level(size: float = 1, seed: int = 2) -> Workload:
    """300,000 tests of 75,000 pupils in 1,500 schools."""
    rng = np.random.RandomState(seed)
    schools = int(1_500 * size)
    pupil = np.repeat(np.arange(schools * 50), 4)
    school = rng.randint(schools, size=schools * 50)[pupil]
    x = rng.normal(size=pupil.size)
    y = 0.4 * x + rng.normal(0, 0.5, schools)[school] + rng.normal(0, 0.8, schools * 50)[pupil]
    y += rng.normal(size=pupil.size)
    return Workload("y ~ x + (1|school) + (1|pupil)", pd.DataFrame({"y": y, "x": x, "school": school, "pupil": pupil}))


def maximal(size: float = 1, seed: int = 3) -> Workload:
    """A psycholinguistic experiment: 80 subjects by 60 items, 20 covariance parameters."""
    rng = np.random.RandomState(seed)
    subjects, items = int(80 * size), 60
    subj, item = np.repeat(np.arange(subjects), items), np.tile(np.arange(items), subjects)
    a, b = rng.choice([-0.5, 0.5], (2, subj.size))
    x = np.column_stack([np.ones(subj.size), a, b, a * b])
    root = np.diag([1.0, 0.5, 0.4, 0.3]) + 0.1 * np.triu(np.ones((4, 4)), 1)
    effects = (rng.normal(size=(subjects, 4)) @ root)[subj] + 0.7 * (rng.normal(size=(items, 4)) @ root)[item]
    y = (x * (effects + [5, 0.3, 0.2, 0.1])).sum(1) + rng.normal(size=subj.size)
    data = pd.DataFrame({"y": y, "a": a, "b": b, "ab": a * b, "subj": subj, "item": item})
    return Workload("y ~ a + b + ab + (a + b + ab|subj) + (a + b + ab|item)", data)


def _claims(classes: int, seed: int, slope: float, alpha: float, zeros: float) -> pd.DataFrame:
    rng = np.random.RandomState(seed)
    cls, year = np.repeat(np.arange(classes), 10), np.tile(np.linspace(-1, 1, 10), classes)
    x, logpay = rng.normal(size=cls.size), rng.normal(3, 0.7, classes)[cls]
    eta = logpay - 2 + 0.1 * year + 0.3 * x + rng.normal(0, 0.8, classes)[cls]
    eta += rng.normal(0, 1, classes)[cls] * slope * year
    frailty = rng.gamma(1 / alpha, alpha, cls.size) if alpha else 1
    y = rng.poisson(np.exp(eta) * frailty) * (rng.uniform(size=cls.size) >= zeros)
    return pd.DataFrame({"y": y, "year": year, "x": x, "logpay": logpay, "cls": cls})


def poisson(size: float = 1, seed: int = 4) -> Workload:
    """200,000 claim counts in 20,000 classes."""
    return Workload("y ~ year + x + logpay + (1|cls)", _claims(int(20_000 * size), seed, 0, 0, 0), "poisson")


def negbin(size: float = 1, seed: int = 5) -> Workload:
    """30,000 overdispersed counts with a random trend."""
    return Workload("y ~ year + x + logpay + (year|cls)", _claims(int(3_000 * size), seed, 0.3, 0.3, 0), "nbinom2")


def zinb(size: float = 1, seed: int = 6) -> Workload:
    """30,000 overdispersed counts with a fifth structural zeros."""
    return Workload("y ~ year + x + logpay + (1|cls)", _claims(int(3_000 * size), seed, 0, 0.3, 0.2), "nbinom2", "1")


def hurdle(size: float = 1, seed: int = 7) -> Workload:
    """30,000 counts, with the zeros as a hurdle."""
    data = _claims(int(3_000 * size), seed, 0, 0.3, 0.2)
    return Workload("y ~ year + x + logpay + (1|cls)", data, "truncated_nbinom2", "x")


def _panel(size: float, rng: np.random.RandomState) -> tuple[pd.DataFrame, np.ndarray]:
    groups = int(3_000 * size)
    g = np.repeat(np.arange(groups), 10)
    x, z = rng.normal(size=(2, g.size))
    return pd.DataFrame({"x": x, "z": z, "g": g}), 0.2 + 0.4 * x - 0.2 * z + rng.normal(0, 0.6, groups)[g]


def beta(size: float = 1, seed: int = 8) -> Workload:
    """30,000 proportions."""
    rng = np.random.RandomState(seed)
    data, eta = _panel(size, rng)
    mu = 1 / (1 + np.exp(-eta))
    return Workload("y ~ x + z + (1|g)", data.assign(y=rng.beta(15 * mu, 15 * (1 - mu))), "beta")


def tweedie(size: float = 1, seed: int = 9) -> Workload:
    """30,000 claim amounts with power 1.5 and dispersion 1.5."""
    rng = np.random.RandomState(seed)
    data, eta = _panel(size, rng)
    root = np.exp(eta / 2)
    return Workload("y ~ x + z + (1|g)", data.assign(y=rng.gamma(rng.poisson(root / 0.75), 0.75 * root)), "tweedie")


def mmrm(size: float = 1, seed: int = 10, count: int = 8) -> Workload:
    """A trial of 1,000 patients at `count` visits, with dropout."""
    rng = np.random.RandomState(seed)
    patients, visits = int(1_000 * size), np.arange(1, count + 1)
    sd = 1 + 0.1 * visits
    covariance = (0.3 + 0.7 * 0.7 ** np.abs(visits - visits[:, None])) * np.outer(sd, sd)
    who, visit = np.repeat(np.arange(patients), count), np.tile(visits, patients)
    arm, base = rng.binomial(1, 0.5, patients)[who], rng.normal(size=patients)[who]
    y = 0.5 * base + 0.1 * arm * visit + rng.multivariate_normal(np.zeros(count), covariance, patients).ravel()
    data = pd.DataFrame({"y": y, "base": base, "arm": arm, "visit": visit, "id": who})[
        visit <= rng.geometric(0.05, patients)[who]
    ]
    formula = "y ~ base + arm*factor(visit)"
    call = f"gls({formula}, d, correlation = corSymm(form = ~visit|id), weights = varIdent(form = ~1|visit))"
    return Workload(formula, data, residual="us(visit|id)", nlme=call)


def mmrm16(size: float = 1, seed: int = 16) -> Workload:
    """The same trial at 16 visits: 136 covariance parameters."""
    return mmrm(size, seed, 16)


def ar1(size: float = 1, seed: int = 11, length: int = 20) -> Workload:
    """100,000 rows in series of `length`, with a random intercept and AR(1) residuals."""
    rng = np.random.RandomState(seed)
    series = int(100_000 * size) // length
    noise = rng.normal(size=(length, series))
    for t in range(1, length):
        noise[t] = 0.6 * noise[t - 1] + 0.8 * noise[t]
    who, x = np.repeat(np.arange(series), length), rng.normal(size=series * length)
    y = 1 + 0.3 * x + rng.normal(size=series)[who] + noise.T.ravel()
    data = pd.DataFrame({"y": y, "x": x, "t": np.tile(np.arange(length), series), "id": who})
    call = "lme(y ~ x, d, random = ~1|id, correlation = corAR1(form = ~t|id))"
    return Workload("y ~ x + (1|id)", data, residual="ar1(t|id)", nlme=call)


def movers(size: float = 1, seed: int = 12) -> Workload:
    """1M tests of 200,000 pupils in 20,000 schools. A quarter move once: most to a school nearby, some anywhere."""
    rng = np.random.RandomState(seed)
    pupils, schools = int(200_000 * size), int(20_000 * size)
    first = rng.randint(schools, size=pupils)
    nearby = (first + rng.randint(-20, 21, pupils)) % schools
    second = np.where(rng.uniform(size=pupils) < 0.02, rng.randint(schools, size=pupils), nearby)
    move_year = np.where(rng.uniform(size=pupils) < 0.25, rng.randint(1, 5, pupils), 5)
    pupil, year = np.repeat(np.arange(pupils), 5), np.tile(np.arange(5), pupils)
    school, x = np.where(year < move_year[pupil], first[pupil], second[pupil]), rng.normal(size=pupil.size)
    y = 0.4 * x + rng.normal(0, 0.8, pupils)[pupil] + rng.normal(0, 0.5, schools)[school] + rng.normal(size=pupil.size)
    return Workload("y ~ x + (1|pupil) + (1|school)", pd.DataFrame({"y": y, "x": x, "pupil": pupil, "school": school}))


def _raters_by_films(size: float, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.random.RandomState]:
    """The layout and the linear predictor. Raters meet films at random, and both differ widely in how often."""
    rng, rows = np.random.RandomState(seed), int(1e6 * size)
    data, eta = pd.DataFrame({"x": rng.normal(size=rows)}), np.zeros(rows)
    for name, levels, spread, sd in (("rater", 6_000, 1.0, 0.4), ("film", 4_000, 1.6, 0.5)):
        activity = rng.lognormal(0, spread, int(levels * size))
        data[name] = rng.choice(len(activity), rows, p=activity / activity.sum())
        eta += rng.normal(0, sd, len(activity))[data[name]]
    return data, eta + 0.2 * data["x"].to_numpy(), rng


def ratings(size: float = 1, seed: int = 17) -> Workload:
    """1M ratings of 4,000 films by 6,000 raters. Size 32 has about the shape of MovieLens 32M."""
    data, eta, rng = _raters_by_films(size, seed)
    data["y"] = rng.normal(3.5 + eta, 0.9)
    return Workload("y ~ x + (1|rater) + (1|film)", data)


def clicks(size: float = 1, seed: int = 18) -> Workload:
    """1M binary responses on the layout of `ratings`."""
    data, eta, rng = _raters_by_films(size, seed)
    data["y"] = rng.binomial(1, 1 / (1 + np.exp(1 - 2 * eta)))
    return Workload("y ~ x + (1|rater) + (1|film)", data, "binomial")


def wide(size: float = 1, seed: int = 13) -> Workload:
    """200,000 rows in 10,000 groups, with a fixed factor of 500 levels."""
    rng = np.random.RandomState(seed)
    groups = int(10_000 * size)
    g = np.repeat(np.arange(groups), 20)
    site, x = rng.randint(500, size=g.size), rng.normal(size=g.size)
    y = x + rng.normal(size=500)[site] + rng.normal(size=groups)[g] + rng.normal(size=g.size)
    return Workload("y ~ x + factor(site) + (1|g)", pd.DataFrame({"y": y, "x": x, "site": site, "g": g}))


def likert(size: float = 1, seed: int = 10) -> Workload:
    """Ten answers on a five-point scale from each of 3,000 people. `benchmarks.families` times it."""
    rng, people = np.random.RandomState(seed), int(3_000 * size)
    who = np.arange(10 * people) // 10
    data = pd.DataFrame({"who": who, "x": rng.normal(size=len(who)), "treat": rng.binomial(1, 0.5, people)[who]})
    latent = 0.5 * data["x"] + 0.4 * data["treat"] + rng.normal(size=people)[who] + rng.logistic(size=len(who))
    data["y"] = 1 + np.searchsorted([-2, -0.5, 0.7, 2.2], latent)
    return Workload("y ~ x + treat + (1|who)", data, "ordinal")


WORKLOADS: dict[str, Callable[..., Workload]] = {
    "sleepstudy": real("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
    "growth": growth,
    "three_level": three_level,
    "maximal": maximal,
    "insteval": real("InstEval.csv.gz", "y ~ service + (1|s) + (1|d) + (1|dept)"),
    "verbagg": real("VerbAgg.csv.gz", "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial"),
    "poisson": poisson,
    "negbin": negbin,
    "zinb": zinb,
    "toenail": real("toenail", "outcome ~ treatment*time + (1|patientID)", "binomial", nagq=25),
    "hurdle": hurdle,
    "beta": beta,
    "tweedie": tweedie,
    "mmrm": mmrm,
    "mmrm16": mmrm16,
    "ar1": ar1,
    "movers": movers,
    "ratings": ratings,
    "clicks": clicks,
    "wide": wide,
}


def load(name: str, size: float = 1, seed: int = 0) -> Workload:
    """Seed 0 is the workload's own. Real data have neither size nor seed."""
    if not is_simulated(name):
        return WORKLOADS[name]()
    return WORKLOADS[name](size, **({"seed": 100 + seed} if seed else {}))


def is_simulated(name: str) -> bool:
    return WORKLOADS[name].__name__ != "load"
