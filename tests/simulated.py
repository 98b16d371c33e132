"""Simulated data. `RandomState` gives the same draws in every NumPy release, so stored values stay valid."""

import numpy as np
import pandas as pd
from scipy.special import expit


def panel(seed=0, groups=24, times=5, drop=0.15):
    """Unbalanced visits `t` of the groups `g`, which are nested in `site` and crossed with `h`. Many responses."""
    rng = np.random.RandomState(seed)
    g, t = np.repeat(np.arange(groups), times), np.tile(np.arange(times), groups)
    size = len(g)
    x, z = rng.normal(size=(2, size))
    h, site = rng.randint(6, size=size), g % 6
    data = pd.DataFrame({"g": g, "t": t, "x": x, "z": z, "h": h, "site": site})
    data["f"], data["arm"] = rng.choice(list("abc"), size), np.where(g % 2, "drug", "placebo")
    data["w"], data["expo"], data["n"] = rng.uniform(0.5, 2, size), rng.uniform(1, 3, size), rng.randint(8, 20, size)
    u = rng.normal(size=(groups, 2)) @ [[0.8, 0.15], [0, 0.5]]
    eta = 0.5 + 0.4 * x + 0.3 * (data["f"] == "b").to_numpy() + u[g, 0] + u[g, 1] * x + rng.normal(0, 0.5, 6)[h]
    noise = rng.normal(size=(times, groups))
    for at in range(1, times):
        noise[at] = 0.4 * noise[at - 1] + 0.9 * noise[at]
    data["y"] = 2 * eta + rng.normal(0, 1.5, 6)[site] + noise.T.ravel()
    data["y2"] = 0.4 * data["y"] + rng.normal(size=groups)[g] + rng.normal(size=size)
    mu, p = np.exp(0.7 * eta + 0.7), expit(eta - 0.5)
    data["count"] = rng.poisson(mu)
    data["over"] = rng.poisson(2 * mu * rng.gamma(2, 0.5, size))
    kept = rng.uniform(size=size) > expit(-1 + 0.5 * z + rng.normal(0, 1, groups)[g])
    data["inflated"], data["positive"] = rng.poisson(3 * mu * rng.gamma(3, 1 / 3, size)) * kept, data["over"] + 1
    data["binary"], data["k"] = rng.binomial(1, p), rng.binomial(data["n"], rng.beta(6 * p, 6 * (1 - p)))
    data["amount"], data["share"] = rng.gamma(4, mu / 4), rng.beta(20 * p, 20 * (1 - p)).clip(1e-4, 1 - 1e-4)
    data["claim"] = rng.gamma(rng.poisson(mu), mu)
    data["wait"] = rng.exponential(mu**2)
    for name in ("amount", "share", "k"):
        data[f"{name}0"] = data[name] * kept
    # From a stream of their own, so that the other columns and the dropped rows stay as they are.
    own = np.random.RandomState(seed + 1000)
    data["heavy"] = 2 * eta + own.standard_t(3, size)
    data["uneven"] = eta + np.exp(own.normal(-0.3, 0.8, groups))[g] * own.normal(size=size)
    latent = eta - 0.5 + own.logistic(size=size)
    data["slider"] = np.select([latent < -2, latent > 2], [0, 1], data["share"])
    data, own = data[rng.uniform(size=size) >= drop].reset_index(drop=True), np.random.RandomState(seed + 13)
    # Heavy enough to tell from the normal, and light enough to have the moments that tests of draws need.
    data["tailed"] = 0.5 * data["x"] + 0.8 * own.normal(size=groups)[data["g"]] + own.standard_t(4, len(data))
    effects = own.normal(size=(groups, 3))[data["g"]]
    latent = 0.9 * data["x"] + 0.5 * (data["f"] == "b") + 1.3 * effects[:, 0] + own.logistic(size=len(data))
    data["rating"] = 1 + np.searchsorted([-1.2, 0.2, 1.5], latent)
    utilities = np.outer(data["x"], [0, 0.8, -0.6]) + 1.4 * effects + own.gumbel(size=(len(data), 3))
    data["choice"] = np.array(["bus", "car", "train"])[utilities.argmax(1)]
    return data


def repeated(seed=0, groups=40, times=(0, 1, 2, 4), copies=3):
    """Several rows at each time of each group, whose effects over time are AR(1) with rho = 0.6."""
    rng = np.random.RandomState(seed)
    times = np.array(times)
    effects = rng.normal(size=(groups, len(times))) @ np.linalg.cholesky(0.6 ** np.abs(times - times[:, None])).T
    g, at = np.divmod(np.repeat(np.arange(groups * len(times)), copies), len(times))
    x = rng.normal(size=len(g))
    eta = 1 + 0.3 * x + 0.8 * effects[g, at]
    y, count = eta + 0.6 * rng.normal(size=len(g)), rng.poisson(np.exp(eta))
    return pd.DataFrame({"g": g, "t": times[at], "time": [f"t{t}" for t in times[at]], "x": x, "y": y, "count": count})


def imputed(data, columns, m=5, share=0.2, seed=0):
    """Copies of `data`. In each, the same share of each column is replaced by draws from the rest of that column."""
    rng = np.random.RandomState(seed)
    gaps = {name: rng.uniform(size=len(data)) < share for name in columns}
    copies = [data.copy() for _ in range(m)]
    for copy in copies:
        for name, gap in gaps.items():
            copy.loc[gap, name] = rng.choice(data[name].to_numpy()[~gap], gap.sum())
    return copies
