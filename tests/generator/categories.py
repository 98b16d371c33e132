"""Generated ordinal and multinomial models, and their dense likelihood."""

from dataclasses import replace
from itertools import combinations, count

import numpy as np
from scipy import special, stats

from generator import afterwards, cases, menu, optimum, parameters
from generator.design import Design
from generator.generalized import DIFFERENCES, POINTS, Laplace, Quadrature
from generator.terms import Term, bars, matrix_of, root

# The distribution function, its complement, and the quantile function.
LATENT = {
    "logit": (special.expit, lambda z: special.expit(-z), special.logit),
    "probit": (special.ndtr, lambda z: special.ndtr(-z), special.ndtri),
    "cloglog": (lambda z: -np.expm1(-np.exp(z)), lambda z: np.exp(-np.exp(z)), lambda p: np.log(-np.log1p(-p))),
    "loglog": (lambda z: np.exp(-np.exp(-z)), lambda z: -np.expm1(-np.exp(-z)), lambda p: -np.log(-np.log(p))),
    "cauchit": (
        lambda z: np.arctan2(1, -z) / np.pi,
        lambda z: np.arctan2(1, z) / np.pi,
        stats.cauchy.ppf,
    ),
}
FAMILIES = ("ordinal", "multinomial")


class CategoryDesign(Design):
    """One block of coefficients gives every row's thresholds less its mean, or its logits."""

    def __init__(self, case, scores):
        binary = Design(replace(case, family="binomial", link="logit", disp=(), nominal=()))
        vars(self).update(vars(binary), case=case, scores=scores, blocks=[], names=[], parts={})
        size, self.is_ordinal, self.is_identified = len(self.y), case.family == "ordinal", binary.is_identified
        self.unit, self.codes, steps = np.ones(size), np.searchsorted(scores, self.y), len(scores) - 1
        fixed = [term for term in case.fixed if term not in case.nominal] or ["1"]
        if self.is_ordinal:
            names, x = matrix_of(" + ".join(term for term in fixed if term != "0"), case.data)
            shown, own = matrix_of(" + ".join(case.nominal or ["1"]), case.data)
            cuts = [f"threshold({low}|{high})" for low, high in zip(scores, scores[1:])]
            names = names[1:] + [cut + f":{name}" * (name != "Intercept") for cut in cuts for name in shown]
            x = np.hstack([np.tile(-x[:, 1:], (steps, 1)), np.kron(np.eye(steps), own)])
            centre = 1.2 * LATENT[case.link][2](np.repeat(np.arange(1, steps + 1) / (steps + 1), size))
        else:
            names, x = matrix_of(" + ".join(fixed), case.data)
            names, x, centre = self.stack(names, x)[0], np.kron(np.eye(steps), x), 0.0
        self.has_full_rank = np.linalg.matrix_rank(x / (np.linalg.norm(x, axis=0) + 1e-300), 1e-7) == len(names)
        if self.has_full_rank:
            self.beta, self.x = self.add(parameters.coefficients(names, x, centre, 0.6)), x
        if case.disp:
            names, x = matrix_of(" + ".join(case.disp), case.data)
            block = parameters.coefficients([f"disp_{name}" for name in names[1:]], x[:, 1:], 0.0, 0.25)
            self.parts["disp"] = self.add(block), x[:, 1:]
        self.terms = [Term(self, *bar, False) for bar in bars(case.random)]

    def stack(self, names, x):
        if self.is_ordinal:
            return names, x
        return [f"{own}:{name}" for own in self.scores[1:] for name in names], np.tile(x, len(self.scores) - 1)

    def loadings(self, theta):
        """For each predictor, the rows' loadings on all the standard normal effects."""
        copies = 1 if self.is_ordinal else len(self.scores) - 1
        parts = [np.zeros((copies, len(theta), len(self.y), 0))]
        for term in self.terms:
            roots = root(term.covariance(theta) / np.outer(term.typical, term.typical))
            masks = np.repeat(np.eye(copies), term.z.shape[1] // copies, axis=1)[:, None, None]
            own = (term.z * term.typical * masks) @ roots
            parts.append((term.levels[:, :, None] * own[..., None, :]).reshape(*own.shape[:3], -1))
        return list(np.concatenate(parts, axis=3))

    def centres(self, theta):
        return (theta[:, self.beta] @ self.x.T).reshape(len(theta), -1, len(self.y)).swapaxes(0, 1)

    def probabilities(self, theta, shifts):
        """A list, by category."""
        if not self.is_ordinal:
            odds = [np.exp(centre + shift) for centre, shift in zip(self.centres(theta), shifts)]
            total = 1 + sum(odds)
            return [1 / total, *(own / total for own in odds)]
        scale = np.exp(self.predictor("disp", theta)) if self.case.disp else 1.0
        cuts = [(centre - self.offset - shifts[0]) / scale for centre in self.centres(theta)]
        below, above, _ = LATENT[self.case.link]
        inner = [np.where(a > -b, above(a) - above(b), below(b) - below(a)) for a, b in zip(cuts, cuts[1:])]
        return [below(cuts[0]), *inner, above(cuts[-1])]

    def likelihood(self, settings=None):
        is_quadrature = settings.approx == "agq" if settings else self.case.method == "agq"
        return CategoryQuadrature(self, settings and settings.nagq) if is_quadrature else CategoryLaplace(self)

    def draw_probabilities(self, theta, rng, draws):
        loadings = self.loadings(theta[None])
        effects = rng.normal(size=(draws, loadings[0].shape[2]))
        return np.array(self.probabilities(theta[None], [effects @ own[0].T for own in loadings]))


class CategoryLaplace(Laplace):
    """With any number of predictors."""

    def _prepare(self, theta):
        design, self.random_zeros = self.design, True
        self.width = 0.01 * np.exp(np.minimum(design.predictor("disp", theta[:1])[0], 0)) if design.case.disp else 0.01

        def rows(*shifts):
            return design.weights * np.log(np.choose(design.codes, design.probabilities(theta, shifts)))

        return rows, design.loadings(theta)

    def _expand(self, rows, loadings, u):
        shifts, width = self._shifts(loadings, u), self.width

        def along(*moved):
            values = rows(*(own + width * POINTS * (at in moved) for at, own in enumerate(shifts)))
            first, second = (DIFFERENCES @ (values - values[2]).reshape(5, -1)).reshape(2, *shifts[0].shape)
            return values[2], first[:, None] / width, second[:, None] / width**2

        values, first, second = zip(*map(along, range(len(shifts))))
        hessian = sum((a.transpose(0, 2, 1) * own) @ a for a, own in zip(loadings, second))
        for i, j in combinations(range(len(shifts)), 2):
            mixed = (loadings[i].transpose(0, 2, 1) * (along(i, j)[2] - second[i] - second[j]) / 2) @ loadings[j]
            hessian += mixed + mixed.transpose(0, 2, 1)
        gradient = sum(own @ a for own, a in zip(first, loadings))[:, 0]
        return values[0].sum(1) - (u**2).sum(1) / 2, gradient - u, np.eye(u.shape[1]) - hessian

    def probabilities(self):
        return np.array(self.design.probabilities(self.theta[None], self._shifts(self.loadings, self.u[None])))[:, 0]

    def fitted(self):
        """The mean score, or the first category's probability."""
        return self.design.scores @ self.probabilities() if self.design.is_ordinal else self.probabilities()[0]

    def is_regular(self):
        design, theta, sizes = self.design, self.theta[None], np.linalg.eigvalsh(self.hessian)
        scales = np.ptp(design.predictor("disp", theta)) if design.case.disp else 0
        largest_sd = max(np.abs(own).max(initial=0) for own in self.loadings)
        is_tame = np.abs(design.centres(theta)).max() < 12 and scales < 3 and largest_sd < 10
        return is_tame and self.probabilities().min() >= 0 and sizes.min(initial=1) > 0.3


class CategoryQuadrature(CategoryLaplace, Quadrature):
    pass


def _choose(rng, case):
    """Turn a binary model into one of several categories. The scores, or None if it does not suit."""
    family = cases.pick(rng, FAMILIES, [3, 2])
    if family == "ordinal":
        case.link = cases.pick(rng, LATENT, [4, 2, 1, 1, 1])
        extra = [name for name in ("arm", "b", "x") if name in case.types and f":{name}" not in case.formula]
        extra = [name for name in extra if name in case.fixed and f"{name}:" not in case.formula]
        case.disp = (cases.pick(rng, extra),) if extra and rng.random() < 0.3 else ()
        if others := [name for name in extra if name not in (*case.disp, "x")]:
            case.nominal = (cases.pick(rng, others),) if rng.random() < 0.5 else ()
        # With one threshold, only the shape of the link tells a scale effect from one on the mean.
        scores = cases.pick(rng, [[0, 1], [1, 2, 3], [-2, 0, 1, 5], [1, 2, 3, 4, 5]], [not case.disp, 2, 1, 1])
    else:
        case.link, scores = "logit", cases.pick(rng, [[0, 1], [1, 2, 3], [3, 5, 6, 9]], [1, 5, 1])
        case.arguments.pop("offset", None)
        terms = list(bars(case.random))
        effects = sum(len(matrix_of(term[1], case.data)[0]) for term in terms) * (len(scores) - 1)
        if any(term[0] not in ("us", "diag") or "," in term[2] for term in terms):
            return None
        if effects > (3 if case.method == "agq" else 4) or menu.RANDOM[case.layout].is_saturated:
            return None
    case.family = family
    case.holes = tuple(name for name in case.holes if name in case.used)
    return scores


def categorical(seed):
    """A case and its dense design."""
    for attempt in count():
        rng = np.random.default_rng([seed, attempt, 4])
        case = cases.draw(10_000 * (attempt + 1) + seed, {"glmm": 1}, families=["binomial"], pattern="'count ~")
        if not case or case.response != "count" or case.method not in ("laplace", "agq") or case.zi:
            continue
        if not (scores := _choose(rng, case)):
            continue
        design = CategoryDesign(case, scores)
        if not (design.has_full_rank and design.is_identified) or len(design.y) < 5 * len(design.names):
            continue
        with np.errstate(all="ignore"):
            probabilities = design.draw_probabilities(design.draw(rng), rng, 1)[:, 0]
        codes = np.sum(rng.random(len(design.y)) > np.cumsum(probabilities[:-1], axis=0), axis=0)
        if probabilities.min() >= 0 and np.bincount(codes, minlength=len(scores)).min() > 2:
            case.data["count"] = np.take(scores, codes)
            design = CategoryDesign(case, scores)
            design.checks = CHECKS
            return case, design


def probabilities(trial):
    """Those of fitted and of new rows are the dense ones. Marginal ones, and draws, match the dense model's."""
    if not trial.is_regular:
        return
    fit, design, dense, draws = trial.fit, trial.design, trial.dense_at_estimates, 2000
    expected = dense.probabilities().T
    if not afterwards.same(fit.predict(which="prob"), expected, atol=1e-3):
        yield "probabilities: differ from the dense ones"
    found = fit.get_prediction(trial.new, which="prob")
    if not afterwards.same(found.predicted_mean, expected[trial.rows], atol=1e-3):
        yield "get_prediction: differs from the dense probabilities of the same rows"
    sampled = design.draw_probabilities(trial.theta, trial.rng, draws)
    marginal = np.asarray(fit.predict(which="prob", re="marginal")).T
    if np.max(np.abs(marginal - sampled.mean(1)) / (sampled.std(1) / np.sqrt(draws) + 3e-4)) > 6:
        yield "marginal probabilities: differ from the average over drawn effects"
    shares = np.mean(fit.simulate(draws, seed=1).to_numpy() == np.reshape(design.scores, (-1, 1, 1)), axis=2)
    if np.max(np.abs(shares - marginal) / np.sqrt((marginal * (1 - marginal) + 2e-3) / draws)) > 6:
        yield "simulate: the categories' shares are not their marginal probabilities"


def unless_crossed(check):
    """Where `nominal` puts thresholds out of order there is no distribution, and the fit has said so."""

    def run(trial):
        if not any("out of order" in doubt for doubt in trial.doubts):
            yield from check(trial)

    run.__name__ = check.__name__
    return run


CHECKS = [optimum.check_maximum, afterwards.summary, afterwards.loglike, afterwards.saving, probabilities]
CHECKS += map(unless_crossed, [afterwards.residuals, afterwards.influence])
