"""The size of tests with 8 groups and the coverage of intervals with 30, in a seeded simulation.

    python -m benchmarks.calibration [--nrep 2000] [--only trial]

The data are unbalanced, with a random intercept and slope and a treatment of whole groups that has no effect. The
trial has 30 patients at 4 visits, of whom those who do badly are likelier to drop out.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mixedglm as mg

TRUTH = {"t": 0.5, "treat": 0, "sd(Intercept|g)": 1, "sd(t|g)": 0.5, "cor(Intercept,t|g)": 0.3, "sigma": 1}
FORMULA, NSIM = "y ~ t + treat + (t|g)", 199


def simulate(rng, groups, slope_sd=0.5):
    """`mean` is each group's own trajectory."""
    g = np.repeat(np.arange(groups), 4 + np.arange(groups) * 3 % 7)
    b = rng.normal(size=(groups, 2)) @ np.array([[1, 0.3 * slope_sd], [0, np.sqrt(0.91) * slope_sd]])
    t = rng.uniform(-1.5, 1.5, len(g))
    mean = 0.5 * t + b[g, 0] + b[g, 1] * t
    return pd.DataFrame({"g": g, "t": t, "treat": g % 2, "mean": mean, "y": mean + rng.normal(size=len(g))})


def rejections(rng):
    data = simulate(rng, 8)
    methods = {"Wald z": None, "Satterthwaite": "satterthwaite", "Kenward-Roger": "kenward-roger"}
    pvalues = {
        f"treatment, {name}": mg.lmm(FORMULA, data).fit(ddf=ddf).pvalues["treat"] for name, ddf in methods.items()
    }
    fixed = mg.lrtest(*(mg.lmm(f, data).fit() for f in ("y ~ t + (t|g)", FORMULA)), nsim=NSIM, seed=rng)
    pvalues |= {"treatment, likelihood ratio": fixed.pvalue, "treatment, simulated": fixed.pvalue_sim}
    flat = simulate(rng, 8, slope_sd=0)
    slope = mg.lrtest(*(mg.lmm(f, flat).fit() for f in ("y ~ t + treat + (1|g)", FORMULA)), nsim=NSIM, seed=rng)
    pvalues |= {"random slope, chi-square": slope.pvalue_chi2, "random slope, mixture": slope.pvalue}
    pvalues["random slope, simulated"] = slope.pvalue_sim
    return {name: pvalue <= 0.05 for name, pvalue in pvalues.items()}


def coverage(rng):
    """One row of a known group and one of a new group are held out."""
    whole = simulate(rng, 31)
    held = whole.index.isin([rng.choice(whole.index[whole["g"] < 30])]) | (whole["g"] == 30)
    result, new = mg.lmm(FORMULA, whole[~held]).fit(), whole[held].head(2)
    covered = {}
    for method in ("profile", "wald"):
        for name, (lower, upper) in result.conf_int(cols=list(TRUTH), method=method).iterrows():
            covered[f"{method}, {name}"] = lower <= TRUTH[name] <= upper
    frame = result.get_prediction(new, new_levels="population").summary_frame()
    for kind, prefix, column in (("trajectory", "mean", "mean"), ("observation", "obs", "y")):
        inside = new[column].between(frame[f"{prefix}_ci_lower"], frame[f"{prefix}_ci_upper"])
        covered[f"known group's {kind}"], covered[f"new group's {kind}"] = inside
    return covered


TRIAL_METHODS = {
    "z": {"ddf": None},
    **{ddf: {"ddf": ddf} for ddf in ("between-within", "satterthwaite")},
    **{f"kenward-roger{form}": {"ddf": f"kenward-roger{form}"} for form in ("", "-sas", "-linear")},
    "CR0, between-within": {"cov_type": "CR0", "ddf": "between-within"},
    **{name: {"cov_type": name} for name in ("CR2", "CR3")},
}


def trial(rng):
    """The arms' difference at the last visit, which about 7 in 10 reach. The residuals are a heterogeneous AR(1)."""
    sd, lags = np.array([1, 1.2, 1.4, 1.6]), np.abs(np.arange(4) - np.arange(4)[:, None])
    y = rng.normal(size=(30, 4)) @ np.linalg.cholesky(0.7**lags * np.outer(sd, sd)).T
    leaves = rng.random((30, 3)) < 1 / (1 + np.exp(2.3 + 0.7 * y[:, :3]))
    y[:, 1:][np.cumsum(leaves, axis=1) > 0] = np.nan
    patient, visit = np.divmod(np.arange(120), 4)
    data, rejects = pd.DataFrame({"patient": patient, "visit": visit, "treat": patient % 2, "y": y.ravel()}), {}
    for structure in ("us", "ar1h"):
        model = mg.lmm("y ~ 0 + C(visit) + C(visit):treat", data, residual=f"{structure}(visit|patient)")
        start = model.fit().params
        for name, options in TRIAL_METHODS.items():
            rejects[f"{structure}, {name}"] = model.fit(start_params=start, **options).pvalues.iloc[7] <= 0.05
    return rejects


def replicate(study, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.MixedGLMWarning)
        return study(np.random.default_rng(seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nrep", type=int, default=2000)
    studies = {"Size at 5%, 8 groups": rejections, "Coverage at 95%, 30 groups": coverage, "Size at 5%, trial": trial}
    parser.add_argument("--only", choices=[study.__name__ for study in studies.values()])
    options = parser.parse_args()
    nrep = options.nrep
    for title, study in studies.items():
        if options.only not in (None, study.__name__):
            continue
        rates = pd.DataFrame(Parallel(-1)(delayed(replicate)(study, seed) for seed in range(nrep))).mean()
        table = pd.DataFrame({"percent": rates, "mcse": np.sqrt(rates * (1 - rates) / nrep)})
        print((100 * table).round(1).rename_axis(columns=title), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
