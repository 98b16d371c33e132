"""Residual structures beside nlme, on 1,000 simulated subjects at 8 visits; and ARMA as one series grows.

    python -m benchmarks.repeated [word ...]

A time runs from the formula to the standard errors of the fixed effects, and is the shortest of several runs. The first
table needs Rscript and nlme. Each structure is fitted alone, as by `gls`, and beside a random slope, as by `lme`.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import mixedglm as mg

FORMULA = "y ~ arm*t + x"
BY_VISIT = "weights = varIdent(form = ~ 1 | t)"
LONGER = "list(msMaxIter = 500, msMaxEval = 2000)"
STRUCTURES = {
    "cs(1|g)": "correlation = corCompSymm(form = ~ 1 | g)",
    "csh(t|g)": f"correlation = corCompSymm(form = ~ 1 | g), {BY_VISIT}",
    "ar1(t|g)": "correlation = corAR1(form = ~ t | g)",
    "ar1h(t|g)": f"correlation = corAR1(form = ~ t | g), {BY_VISIT}",
    "car1(day|g)": "correlation = corCAR1(form = ~ day | g)",
    "toep(t|g)": "correlation = corARMA(form = ~ t | g, p = 7)",
    "toeph(t|g)": f"correlation = corARMA(form = ~ t | g, p = 7), {BY_VISIT}",
    "us(t|g)": f"correlation = corSymm(form = ~ t | g), {BY_VISIT}",
    "arma(t|g, p=1, q=1)": "correlation = corARMA(form = ~ t | g, p = 1, q = 1)",
    "exp(day|g)": "correlation = corExp(form = ~ day | g)",
    "exp(day|g, nugget=True)": "correlation = corExp(form = ~ day | g, nugget = TRUE)",
    "gau(day|g, nugget=True)": "correlation = corGaus(form = ~ day | g, nugget = TRUE)",
    "spher(day|g, nugget=True)": "correlation = corSpher(form = ~ day | g, nugget = TRUE)",
    "diag(t)": BY_VISIT,
    "power(dose)": "weights = varPower(form = ~ dose)",
    "exp(dose)": "weights = varExp(form = ~ dose)",
    "constpower(dose)": "weights = varConstPower(form = ~ dose)",
    "power(fitted)": "weights = varPower()",
    "ar1(t|g) + power(dose)": "correlation = corAR1(form = ~ t | g), weights = varPower(form = ~ dose)",
}


def trial(subjects=1000, visits=8):
    """Each subject's days differ, and the residuals are exponential in them, with a nugget and a growing spread."""
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(subjects * visits), visits)
    day = (t + rng.uniform(-0.3, 0.3, len(g))).reshape(subjects, visits)
    root = np.linalg.cholesky(0.8 * np.exp(-np.abs(day[:, None] - day[..., None]) / 3) + 0.2 * np.eye(visits))
    x, dose = rng.normal(size=len(g)), rng.uniform(0.2, 3, len(g))
    errors = (root @ rng.normal(size=(subjects, visits, 1))).ravel() * (1 + 0.05 * t) * (2 + dose**1.5) / 4
    y = 10 + 0.5 * t + 0.2 * t * (g % 2) + rng.normal(1, 0.4, subjects)[g] * x + errors
    return pd.DataFrame({"g": g, "t": t + 1, "day": day.ravel(), "arm": g % 2, "x": x, "dose": dose, "y": y})


def series(length):
    """With one time in ten missing."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(length), "y": lfilter([1, 0.4], [1, -0.7], rng.normal(size=length))})
    return data[rng.random(length) > 0.1]


def timed(formula, data, residual, seconds=1.0):
    times = []
    while sum(times) < seconds or len(times) < 2:
        start = time.perf_counter()
        fit = mg.lmm(formula, data, residual=residual).fit()
        fit.bse_fe  # noqa: B018 (the errors are computed on demand)
        times.append(time.perf_counter() - start)
    return min(times), fit.llf


def beside_nlme(path, call, formula, data, residual):
    theirs = json.loads(subprocess.check_output(["Rscript", Path(__file__).with_name("timing.R"), "nlme", path, call]))
    seconds, llf = timed(formula, data, residual)
    return f"{seconds:.3f} | {theirs['seconds'] / seconds:.0f}", llf - theirs["llf"]


def main():
    data, words = trial(), sys.argv[1:] or [""]
    print("| `residual=` | Alone, s | Times faster | With a slope, s | Times faster | Our llf less nlme's |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "trial.csv"), index=False)
        for residual, arguments in STRUCTURES.items():
            if any(word in residual for word in words):
                calls = {
                    f"gls({FORMULA}, d, {arguments})": FORMULA,
                    f"lme({FORMULA}, d, ~ 0 + x | g, {arguments}, control = {LONGER})": f"{FORMULA} + (0 + x|g)",
                }
                cells, gaps = zip(*(beside_nlme(path, *call, data, residual) for call in calls.items()))
                name = residual.replace("|", "\\|")
                print(f"| `{name}` | {' | '.join(cells)} | {max(gaps, key=abs):.4f} |", flush=True)
    if any(word in "series" for word in words):
        print("\n| Length of one ARMA(1, 1) series | Seconds | Microseconds for each time |\n" + "|---" * 3 + "|")
        for length in (4_000, 40_000, 400_000):
            seconds = timed("y ~ 1", series(length), "arma(t, p=1, q=1)")[0]
            print(f"| {length:,} | {seconds:.2f} | {1e6 * seconds / length:.0f} |", flush=True)


if __name__ == "__main__":
    main()
