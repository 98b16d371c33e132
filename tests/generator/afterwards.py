"""What must hold once a model is fitted. Each check yields what is wrong."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import mixedglm as mg
from generator.optimum import HIGHER, distance, flat, spread


def same(ours, theirs, rtol=1e-7, atol=0.0):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol, atol, equal_nan=True)


def names_link(trial, error):
    """Under some links a new random effect can put the mean out of range, and then nothing can be drawn."""
    risky = trial.design.link.power != 0 or trial.design.family.has_trials and trial.case.link == "log"
    return risky and not trial.design.is_linear and f"{trial.case.link} link" in str(error)


def summary(trial):
    fit = trial.fit
    str(fit.summary())
    theta, errors = fit.params, fit.bse
    on_boundary = (theta == 0) | np.isinf(theta) | theta.isna()
    # One parameter on a boundary may hold the others of its term there.
    excused = on_boundary | (fit.singular & theta.index.str.contains("|", regex=False))
    if len(bad := theta.index[~np.isfinite(errors) & ~excused]) and not trial.doubts:
        yield f"standard errors: none for {list(bad)}, and no warning"
    if not trial.design.is_identified and not trial.doubts and not fit.diagnose():
        yield "identification: the covariance's tangents are dependent, but there was no refusal or warning"


def loglike(trial):
    fit = trial.fit
    if trial.case.method != "pql" and not abs((value := fit.model.loglike(fit.params)) - fit.llf) < 1e-5:
        yield f"loglike: {value:.6f} at params, but llf is {fit.llf:.6f}"


def predictions(trial):
    fit, rows, atol = trial.fit, trial.rows, 1e-7 * spread(trial.design).min()
    if not same(fit.predict(trial.new), np.asarray(fit.fittedvalues)[rows], atol=atol):
        yield "predict: differs from the fitted values of the same rows"
    if not same(fit.predict(trial.new, which="var"), np.asarray(fit.predict(which="var"))[rows], atol=atol**2):
        yield "predicted variance: differs from that of the same fitted rows"
    try:
        new, old = fit.get_prediction(trial.new).summary_frame(), fit.get_prediction().summary_frame()
    except ValueError as error:
        if names_link(trial, error):
            return
        raise
    if len(old) != len(trial.case.data) * len(trial.case.units):
        return  # A row that lacks one of its responses has no fitted value there.
    old = old.iloc[np.arange(len(old)).reshape(len(trial.case.data), -1)[rows].ravel()]
    for name in new:
        # Limits that are simulated depend on the other rows, so only their presence is compared.
        simulated = name.startswith("obs") and trial.case.kind != "lmm"
        if not (
            same(new[name].isna(), old[name].isna()) if simulated else same(new[name], old[name], 1e-5, 100 * atol)
        ):
            yield f"get_prediction: {name} differs from that of the same fitted rows"
            return


def saving(trial):
    fit = trial.fit
    with tempfile.TemporaryDirectory() as folder:
        for remove_data in (False, True):
            fit.save(path := Path(folder, "fit.mg"), remove_data=remove_data)
            loaded = mg.load(path)
            pairs = [(loaded.params, fit.params), (loaded.llf, fit.llf), (loaded.bse, fit.bse)]
            pairs.append((loaded.predict(trial.new), fit.predict(trial.new)))
            if not all(same(*pair, rtol=1e-5) for pair in pairs):
                yield f"saving: the fit differs once loaded, with remove_data={remove_data}"


def term_tests(fit, typ):
    table = fit.anova(typ=typ)
    plain = [re.sub(r"C\((f|arm|visit), contr.sum\)|factor\((b)\)", r"\1\2", name) for name in table.index]
    return table.set_axis([":".join(sorted(name.split(":"))) for name in plain]).sort_index()


def compare(trial, what, other, rows=slice(None), factor=1.0, shift=0.0, tests=False):
    """Another fit of the same model, to these `rows` and with the response times `factor`."""
    design, fit = trial.design, trial.fit
    if not other.converged:
        trial.unconverged = what
        return
    if not trial.is_regular:
        return
    if abs(other.llf - shift - fit.llf) > HIGHER + trial.allowance:
        yield f"{what}: llf moves by {other.llf - shift - fit.llf:.4f}"
        return
    if trial.doubts or not design.is_identified:
        return
    fitted = np.empty(np.shape(fit.fittedvalues))
    fitted[rows] = np.asarray(other.fittedvalues) / factor
    if (off := distance(flat(design, fitted), flat(design, fit.fittedvalues), spread(design))) > 0.01:
        yield f"{what}: fitted values move by {off:.2g} standard deviations"
        return
    for typ in (2, 3) if tests and trial.case.fixed != ("1",) else ():
        ours, theirs = trial.term_tests(typ), term_tests(other, typ)
        for name in ("statistic", "num_df", "den_df"):
            if list(ours.index) != list(theirs.index) or not same(ours[name], theirs[name], 0.02, 0.005):
                yield f"{what}, anova {name}: type {typ} has {ours[name].to_dict()} or {theirs[name].to_dict()}"
                return


def volume(trial, other):
    """REML's flat prior is on the coefficients, so its value follows the scale of their columns."""
    if not trial.design.is_reml:
        return 0.0
    before, after = (np.linalg.qr(np.asarray(fit.model.exog), "r").diagonal() for fit in (trial.fit, other))
    return np.log(np.abs(before)).sum() - np.log(np.abs(after)).sum()


def refit(trial):
    design = trial.design
    y = design.y / design.trials if trial.case.arguments.get("weights") == "n" else design.y
    yield from compare(trial, "refit", trial.fit.refit(y))


def shuffled(trial):
    case, rng = trial.case, trial.rng
    rows, start = rng.permutation(len(case.data)), case.fixed[: case.fixed[0] == "0"]
    fixed, random = (tuple(map(str, rng.permutation(terms))) for terms in (case.fixed[len(start) :], case.random))
    other = trial.fit_to(replace(case, data=case.data.iloc[rows], fixed=start + fixed, random=random))
    yield from compare(trial, "shuffled", other, rows, shift=volume(trial, other), tests=True)


def recoded(trial):
    fixed = (re.sub(r"\b(f|arm|visit)\b", r"C(\1, contr.sum)", term) for term in trial.case.fixed)
    if (fixed := tuple(re.sub(r"\bb\b", "factor(b)", term) for term in fixed)) != trial.case.fixed:
        other = trial.fit_to(replace(trial.case, fixed=fixed))
        yield from compare(trial, "recoded", other, shift=volume(trial, other), tests=True)


def rescaled(trial):
    case, design, data = trial.case, trial.design, trial.case.data.copy()
    factor = float(trial.rng.choice([1e-4, 0.03, 70, 1e4])) if design.family.has_unit else 1.0
    data[list(case.units)] *= factor
    data["o"] *= factor**design.link.power
    data[["x", "z", "t"]] *= trial.rng.choice([1e-3, 7, 1e3], 3)
    other = trial.fit_to(replace(case, data=data))
    densities = np.sum((design.y != 0) * (1 if case.kind == "lmm" else design.weights))
    shift = np.log(factor) * (design.is_reml * design.link.power * design.x.shape[1] - densities)
    yield from compare(trial, "rescaled", other, factor=factor, shift=shift + volume(trial, other))


def simulation(trial, draws=500):
    """Moments of `simulate` against those of dense draws.

    If both have one distribution, paired differences d are symmetric about 0. Then sum(d) / sqrt(sum(d**2)) exceeds 7
    with a probability below 5e-11, whatever their tails (Hoeffding's inequality).
    """
    design, fit = trial.design, trial.fit
    if not trial.is_regular:
        return
    try:
        ours = fit.simulate(draws, seed=trial.case.seed).to_numpy(float).T
    except ValueError as error:
        if names_link(trial, error) or design.family.is_quasi and "scale" in str(error):
            return
        raise
    ours = np.rint(ours * design.trials) if trial.case.arguments.get("weights") == "n" else ours
    try:
        dense = design.simulate(trial.theta, trial.rng, draws, fit.scale if trial.case.method == "pql" else None)
    except ValueError:  # A mean left its range in our draws, though not in those.
        return
    both = np.stack([ours, dense])
    both = np.tanh((both - both.mean((0, 1))) / (both.std((0, 1)) + 1e-9 * spread(design)) / 2)
    moments = {"means": both, "variances": both**2, "zeros": 1.0 * (np.stack([ours, dense]) == 0)}
    for name in ("g", "site", "h", "visit"):
        labels = design.column(name)
        moments[f"covariances within {name}"] = (both @ (labels[:, None] == np.unique(labels))) ** 2
    moments["covariances of neighbours"] = both[:, :, 1:] * both[:, :, :-1]
    for name, (first, second) in moments.items():
        d = np.column_stack([first - second, (first - second).sum(1)])
        if not (z := np.abs(d.sum(0)) / np.sqrt((d**2).sum(0) + 1e-6)).max() < 7:
            yield f"simulate: the {name} are off by {z.max():.1f} standard errors"
            return


CHECKS = [summary, loglike, predictions, saving, refit, shuffled, recoded, rescaled, simulation]
