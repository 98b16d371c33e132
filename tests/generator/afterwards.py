"""What must hold once a model is fitted. Each check yields what is wrong."""

import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mixedglm as mg
from generator.batches import compare_with_single_fits, has_batches, misses, simulated_responses
from generator.cases import Case
from generator.optimum import HIGHER, distance, flat, spread
from generator.options import held, iterative, priors
from mixedglm.inference.diagnostics.diagnosis import findings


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
    excused = on_boundary | (fit.singular & theta.index.str.contains(r"\||^range\("))
    # Without a residual variance the likelihood does not depend on rho, and the fit must say so.
    if theta.get("sigma") == 0 and any("rho means nothing" in note for note in fit.diagnose()):
        excused |= theta.index == "rho"
    if len(bad := theta.index[~np.isfinite(errors) & ~excused]) and not trial.doubts:
        yield f"standard errors: none for {list(bad)}, and no warning"
    are_amounts = trial.design.family.has_unit and trial.design.y.min() > 0
    if are_amounts and any("predicts some responses" in doubt for doubt in trial.doubts):
        yield "false alarm: positive amounts cannot be separated"
    if not trial.design.is_identified and not trial.doubts and not findings(fit._fit):
        yield "identification: the covariance's tangents are dependent, but there was no refusal or warning"


def loglike(trial):
    fit = trial.fit
    if trial.case.method != "pql" and not abs((value := fit.model.loglike(fit.params)) - fit.llf) < 1e-5:
        yield f"loglike: {value:.6f} at params, but llf is {fit.llf:.6f}"


def predictions(trial):
    fit, rows, atol = trial.fit, trial.rows, 1e-7 * spread(trial.design).min()
    # A row that lacks one of its responses has no fitted value there.
    seen = trial.case.data[list(trial.case.units)].notna().to_numpy()[rows].ravel()

    def agree(new, old, atol):
        return same(np.ravel(new)[seen], np.asarray(old)[rows].ravel()[seen], atol=atol)

    if not agree(fit.predict(trial.new), fit.fittedvalues, atol):
        yield "predict: differs from the fitted values of the same rows"
    if not agree(fit.predict(trial.new, which="var"), fit.predict(which="var"), atol**2):
        yield "predicted variance: differs from that of the same fitted rows"
    try:
        new, old = fit.get_prediction(trial.new).summary_frame(), fit.get_prediction().summary_frame()
    except ValueError as error:
        if names_link(trial, error):
            return
        raise
    new, old = new[seen], old.iloc[np.arange(len(old)).reshape(len(trial.case.data), -1)[rows].ravel()[seen]]
    for name in new:
        # Limits that are simulated depend on the other rows, so only their presence is compared.
        simulated = name.startswith("obs") and trial.case.kind != "lmm"
        if not (
            same(new[name].isna(), old[name].isna()) if simulated else same(new[name], old[name], 1e-5, 100 * atol)
        ):
            yield f"get_prediction: {name} differs from that of the same fitted rows"
            return


def overall_mean(fit):
    return fit.emmeans(scale="response", which="mean").table


def marginal_effects(trial):
    """In each row, the effect of x is the slope of the marginal prediction."""
    fit, new = trial.fit, replace(trial.case, container="pandas").table(trial.rows)
    if not trial.is_regular or not any(re.search(r"\bx\b", term) for term in trial.case.fixed):
        return
    x, step = new["x"], 1e-4 * trial.case.data["x"].std()
    try:
        ahead, behind = (np.ravel(fit.predict(new.assign(x=x + h), re="marginal")) for h in (step, -step))
        effects = fit.get_margeff("all", variables="x", new=new).margeff.ravel()
    except ValueError as error:
        if names_link(trial, error):
            return
        raise
    if not same(2 * step * effects, ahead - behind, 1e-4, 1e-9 * np.abs(ahead).max()):
        yield "get_margeff: differs from the slope of the marginal prediction"


def saving(trial):
    fit = trial.fit
    with tempfile.TemporaryDirectory() as folder:
        for remove_data in (False, True):
            fit.save(path := Path(folder, "fit.mg"), remove_data=remove_data)
            loaded = mg.load(path)
            pairs = [(loaded.params, fit.params), (loaded.llf, fit.llf)]
            pairs.append((loaded.predict(trial.new), fit.predict(trial.new)))
            pairs.append((overall_mean(loaded)["estimate"], overall_mean(fit)["estimate"]))
            # The errors are differenced anew. That gives four digits, and none where the fit warns of the parameter.
            sure = [not any(name.split("[")[0] in doubt for doubt in trial.doubts) for name in fit.params.index]
            errors_agree = same(loaded.bse[sure], fit.bse[sure], rtol=0.01 if trial.doubts else 1e-4)
            if not (errors_agree and all(same(*pair, rtol=1e-5) for pair in pairs)):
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
    ours, theirs = overall_mean(fit), overall_mean(other)
    if not same(theirs["estimate"] / factor, ours["estimate"], 1e-6, 0.02 * np.nan_to_num(ours["se"].max())):
        yield f"{what}: the marginal mean moves from {ours['estimate'].tolist()} to {theirs['estimate'].tolist()}"
        return
    for typ in (2, 3) if tests and trial.case.fixed != ("1",) else ():
        ours, theirs = trial.term_tests(typ), term_tests(other, typ)
        if trial.case.fixed[0] == "0" and factor != 1 and not design.link.power:
            # Without an intercept, the test of the first factor is that all its means are 1, in whatever unit.
            ours, theirs = (table.drop(trial.case.fixed[1]) for table in (ours, theirs))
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


class Disguise(NamedTuple):
    """The same model in another form, with these `rows` and the response times `factor`."""

    case: Case
    rows: np.ndarray | slice = slice(None)
    factor: float = 1.0


def shuffled(form, design, rng):
    case = form.case
    rows, start = rng.permutation(len(case.data)), case.fixed[: case.fixed[0] == "0"]
    fixed, random = (tuple(map(str, rng.permutation(terms))) for terms in (case.fixed[len(start) :], case.random))
    return form._replace(case=replace(case, data=case.data.iloc[rows], fixed=start + fixed, random=random), rows=rows)


def recoded(form, design, rng):
    fixed = (re.sub(r"\b(f|arm|visit)\b", r"C(\1, contr.sum)", term) for term in form.case.fixed)
    return form._replace(case=replace(form.case, fixed=tuple(re.sub(r"\bb\b", "factor(b)", term) for term in fixed)))


def rescaled(form, design, rng):
    case, data = form.case, form.case.data.copy()
    factor = float(rng.choice([1e-4, 0.03, 70, 1e4])) if design.family.has_unit else 1.0
    data[list(case.units)] *= factor
    data["o"] *= factor**design.link.power
    data[["x", "z", "t"]] *= rng.choice([1e-3, 7, 1e3], 3)
    return form._replace(case=replace(case, data=data), factor=factor)


DISGUISES = [shuffled, recoded, rescaled]


def compare_disguised(trial, disguises):
    design, form = trial.design, Disguise(trial.case)
    for disguise in disguises:
        form = disguise(form, design, np.random.default_rng([trial.case.seed, 2, DISGUISES.index(disguise)]))
    other, what = trial.fit_to(form.case), " and ".join(disguise.__name__ for disguise in disguises)
    densities = np.sum((design.y != 0) * (1 if trial.case.kind == "lmm" else design.weights))
    shift = np.log(form.factor) * (design.is_reml * design.link.power * design.x.shape[1] - densities)
    return list(compare(trial, what, other, form.rows, form.factor, shift + volume(trial, other), tests=True))


def disguised(trial):
    """One fit tries all disguises at once. Only if it differs is each tried alone, to name the cause."""
    if wrong := compare_disguised(trial, DISGUISES):
        yield from [reason for disguise in DISGUISES for reason in compare_disguised(trial, [disguise])] or wrong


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


def residuals(trial):
    """Quantile residuals are probabilities, one for each response, and the tests of them can always be made."""
    fit = trial.fit
    fit.diagnose()
    try:
        values = flat(trial.design, fit.quantile_residuals(trial.case.seed))
    except ValueError as error:
        if str(error).startswith("quantile_residuals needs") and (trial.case.method == "pql" or fit.singular):
            return
        raise
    if len(values) != fit.nobs or not np.all((values > 0) & (values < 1)):
        yield "quantile_residuals: not all lie between 0 and 1"


def influence(trial):
    """Independent rows have leverages from 0 to 1. Only the few rows that determine a parameter lack a change."""
    fit = trial.fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.InferenceWarning)
        found = fit.get_influence()
    leverage, changes = found.hat_matrix_diag, found.dfbeta.drop(found.failed)
    if (
        "residual" not in trial.case.keywords
        and leverage.index.nlevels == 1
        and not leverage.between(-1e-6, 1.001).all()
    ):
        yield f"influence: leverages run from {leverage.min():.4f} to {leverage.max():.4f}"
    if not trial.doubts and (len(found.failed) > len(fit.params) or not np.isfinite(changes).all().all()):
        yield f"influence: {len(found.failed)} rows failed, and {changes.isna().sum().sum()} other changes are NaN"


def batch(trial):
    """The response itself, in a batch with two others."""
    fit = trial.fit._fit
    if trial.is_regular and has_batches(fit):
        responses = np.vstack([simulated_responses(fit, 2, np.random.default_rng(trial.case.seed)), fit.design.y])
        with np.errstate(all="ignore"):
            yield from (f"batch: {miss}" for miss in misses(compare_with_single_fits(fit, responses)[1]))


CHECKS = [summary, loglike, marginal_effects, residuals, simulation]
# Together these take longer than the fit and all other checks, so a long run may let them take turns.
COSTLY_CHECKS = [held, priors, iterative, predictions, saving, refit, disguised, influence, batch]
