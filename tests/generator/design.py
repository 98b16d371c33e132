"""A case as dense matrices and named parameters. Functions of parameters take one point in each row of `theta`."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from generator import parameters
from generator.families import FAMILIES, LINKS, draw_scaled_counts
from generator.residuals import Residuals
from generator.terms import Term, bars, matrix_of, root


class Design:
    def __init__(self, case):
        self.case, self.family, self.link = case, FAMILIES[case.family], LINKS[case.link]
        self.blocks, self.names, data = [], [], case.data
        wide = data.reindex(columns=list(case.units), fill_value=0).to_numpy(float)
        self.row, self.outcome = np.nonzero(~np.isnan(wide))
        self.y, self.trials = wide[self.row, self.outcome], self.column("n")
        given, size = case.arguments, len(self.y)
        self.weights = self.column("w") if given.get("weights") == "w" else np.ones(size)
        self.offset = self.column("o") * ("offset" in given) + np.log(self.column("e")) * ("exposure" in given)
        mean, effect = self.family.links[case.link]
        units = np.array(list(case.units.values()))[self.outcome]
        self.unit = effect * units**self.link.power  # Of the linear predictor.
        plain = (case.family, case.link) == ("gaussian", "identity") and not case.disp and "weights" not in given
        self.is_linear = case.kind == "lmm" or plain and case.method != "pql"
        self.is_reml = case.options.get("reml", case.kind == "lmm")
        self.parts = {}
        self.x = self._part("mean", case.fixed, "", self.link.apply(mean * units), self.unit, 0.8)
        self.beta = self.parts["mean"][0]
        if case.zi:
            self._part("zi", case.zi, "zi_", -1.0, np.ones(size), 0.4)
        frailty = case.kind == "poisson_gamma"
        self.terms = [Term(self, *bar, False) for bar in bars(case.random) if not frailty]
        self.terms += [Term(self, *bar, True) for bar in bars(case.zi)]
        self.residuals = Residuals(self) if self.is_linear or case.method == "pql" else None
        self.dispersion = self.power = None
        if frailty:
            self.dispersion = self.add(parameters.positive("alpha", 0.4, may_vanish=True))
        elif self.family.dispersion and not self.residuals:
            name, typical, power, may_vanish = self.family.dispersion
            typical *= units[0] ** power
            if case.disp:
                self._part("disp", case.disp, "disp_", np.log(typical), np.ones(size), 0.3)
            else:
                self.dispersion = self.add(parameters.positive(name, typical, may_vanish))
        if self.family.has_power:
            self.power = self.add(parameters.between(["power"], 1, 2, (1.49, 1.51)))
        elif self.family.shapes:
            self.power = self.add(self.family.shapes)

    def column(self, name):
        return self.case.data[name].to_numpy()[self.row]

    def stack(self, names, x):
        """With several responses, each has its own copy of the columns."""
        outcomes = list(self.case.units)
        if len(outcomes) == 1:
            return names, x
        copies = [x[self.row] * (self.outcome == at)[:, None] for at in range(len(outcomes))]
        return [f"{outcome}:{name}" for outcome in outcomes for name in names], np.hstack(copies)

    def add(self, block):
        place = slice(len(self.names), len(self.names) + len(block.names))
        self.names += block.names
        self.blocks += [(place, block)] if block.names else []
        return place

    def _part(self, part, terms, prefix, centre, unit, spread):
        names, x = self.stack(*matrix_of(" + ".join(term for term in terms if "|" not in term), self.case.data))
        if part == "mean":
            self.has_full_rank = np.linalg.matrix_rank(x / (np.linalg.norm(x, axis=0) + 1e-300), 1e-7) == len(names)
            x = x if self.has_full_rank else np.eye(*x.shape)
        block = parameters.coefficients([prefix + name for name in names], x / unit[:, None], centre / unit, spread)
        self.parts[part] = self.add(block), x
        return x

    def values(self, free):
        return np.hstack([block.values(free[:, place]) for place, block in self.blocks])

    def free(self, theta):
        return np.concatenate([block.free(theta[place]) for place, block in self.blocks])

    def draw(self, rng):
        return np.concatenate([block.draw(rng) for _, block in self.blocks])

    def labels(self, reported):
        """The name that mixedglm gives to each of our parameters, or None."""
        # Our times are in order, and "Week 10" comes after "Week 9".
        left, found = sorted(reported, key=lambda label: len(label) * ("Week" in label)), []
        for name in self.names:
            pattern = re.escape(name).replace(r"sd\(\*", r"sd\(.*time.*\[.*")
            found.append(next((label for label in left if re.fullmatch(pattern, label)), None))
            left = [label for label in left if label != found[-1]]
        return found

    def predictor(self, part, theta):
        place, x = self.parts[part]
        return np.maximum(theta[:, place], -1e300) @ x.T + (self.offset if part == "mean" else 0)

    def family_parameters(self, theta):
        power = self.power and theta[:, self.power]
        if self.case.disp:
            return np.exp(self.predictor("disp", theta)), power
        return self.dispersion and theta[:, self.dispersion], power

    @cached_property
    def pairs(self):
        """The pairs of rows that can be correlated, and what each term's covariance matrix adds to them."""
        groupings = [term.codes for term in self.terms] + [self.residuals.groups] * 1 if self.residuals else None
        groupings = groupings or [term.codes for term in self.terms] + [np.arange(len(self.y))]
        between = [term.levels @ term.levels.T for term in self.terms]
        shared = np.any([codes[:, None] == codes for codes in groupings] + [k != 0 for k in between], axis=0)
        i, j = np.nonzero(shared)
        products = [
            (t.z[i, :, None] * t.z[j, None]).reshape(len(i), -1).T * k[i, j] for t, k in zip(self.terms, between)
        ]
        return i, j, products, np.flatnonzero(groupings[-1][i] == groupings[-1][j])

    def covariance(self, theta, weights=None, in_zero_part=False):
        """At `pairs`, from the random terms, and with `weights` from the residuals too."""
        i, _, products, own = self.pairs
        total = np.zeros((len(theta), len(i)))
        for term, product in zip(self.terms, products):
            if term.in_zero_part == in_zero_part:
                total += term.covariance(theta).reshape(len(theta), -1) @ product
        if weights is not None:
            total[:, own] += self.residuals.covariance(theta, weights)
        return total

    def square(self, entries):
        matrix = np.zeros((len(self.y), len(self.y)))
        matrix[self.pairs[:2]] = entries
        return matrix

    @cached_property
    def is_identified(self):
        """Whether the covariance's tangents are linearly independent, at a point that is in no way special."""
        places = [place for term in self.terms for place in (term.sd, term.cor)]
        additive = self.residuals is not None
        own = [at for place in places for at in range(place.start, place.stop)]
        own = list(range(self.beta.stop, len(self.names))) if additive else own
        if not own:
            return True
        free = np.random.default_rng(0).uniform(0.3, 0.9, len(self.names))
        steps, (i, j) = 1e-5 * np.eye(len(free))[own], self.pairs[:2]
        theta = self.values(np.vstack([free + steps, free - steps]))
        weights = self.weights
        if self.case.method == "pql" and (self.case.family, self.case.link) != ("gaussian", "identity"):
            weights = np.linspace(1, 2, len(weights))  # Working weights follow the fitted means.
        mean = self.covariance(theta, weights if additive else None) / (self.unit[i] * self.unit[j])
        both = np.hstack([mean, self.covariance(theta, in_zero_part=True)])
        tangents = both[: len(own)] - both[len(own) :]
        is_normal = (self.case.family, self.case.link) in (("gaussian", "identity"), ("lognormal", "log"))
        if is_normal and not additive:
            tangents = np.vstack([tangents, 1e-5 * np.append(i == j, 0 * i)])
        sizes = np.linalg.svd(tangents, compute_uv=False)
        return bool(sizes[-1] > 1e-8 * sizes[0])

    def simulate(self, theta, rng, draws, scale=None):
        """Responses with new random effects, a draw in each row. `scale` is that of a PQL fit."""
        theta, size = theta[None], len(self.y)
        eta = np.repeat(self.predictor("mean", theta), draws, axis=0)
        zero = self.predictor("zi", theta) if self.case.zi else -np.inf
        for term in self.terms:
            effects = rng.normal(size=(draws, term.levels.shape[1], term.z.shape[1]))
            shift = np.einsum("dnk,nk->dn", term.levels @ effects, term.loadings(theta)[0])
            eta, zero = (eta, zero + shift) if term.in_zero_part else (eta + shift, zero)
        if self.is_linear:
            noise = np.zeros((size, size))
            noise[self.residuals.i, self.residuals.j] = self.residuals.covariance(theta, self.weights)[0]
            errors = rng.normal(size=eta.shape) @ root(noise / np.outer(self.unit, self.unit)) * self.unit
            if "fitted" in self.case.variance_function:
                errors *= self.residuals.factors(theta, eta) / self.residuals.factors(theta, self.residuals.covariate)
            return eta + errors
        mu, (dispersion, power) = self.link.inverse(eta), self.family_parameters(theta)
        if self.case.kind == "poisson_gamma":
            alpha, groups = max(dispersion.item(), 1e-12), pd.factorize(self.column("g"))[0]
            mu = mu * rng.gamma(1 / alpha, alpha, (draws, groups.max() + 1))[:, groups]
        elif scale is not None and not self.family.has_unit:
            return draw_scaled_counts(rng, mu, self.trials if self.family.has_trials else None, scale)
        elif scale is not None:
            dispersion = np.sqrt(scale) if self.case.family == "gaussian" else max(scale, 1e-12)
        elif self.residuals and self.family.dispersion:
            dispersion = self.family.dispersion.typical * self.case.units[next(iter(self.case.units))] ** (
                self.family.dispersion.power
            )
        return self.family.draw(rng, mu, self.trials, dispersion, power) * (rng.random(mu.shape) >= expit(zero))
