"""Likelihoods of generalized models: Laplace's method and quadrature with dense matrices, and the gamma frailty."""

from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, gammaln, logsumexp

from generator.families import NEARLY_ZERO, rising

STEP = 1e-6
# Five-point differences give each row's first and second derivatives.
POINTS = np.arange(-2.0, 3.0)[:, None, None]
DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


class ByDifferences:
    allowance = 0.0

    def gradient(self, free, value):
        return (self.values(self.design.values(free + STEP * np.eye(len(free))[self.searched])) - value) / STEP


class Laplace(ByDifferences):
    """The effects u are standard normal. Under REML the fixed effects follow them, with a flat prior."""

    def __init__(self, design):
        self.design, self.reml = design, design.is_reml
        self.searched = np.arange(design.beta.stop * self.reml, len(design.names))
        self.random_zeros = any(term.in_zero_part for term in design.terms)
        sizes = [term.levels.shape[1] * term.z.shape[1] for term in design.terms]
        self.in_zero_part = np.repeat([term.in_zero_part for term in design.terms], sizes).astype(bool)
        self.prior, self.flat, self.constant = np.ones(sum(sizes)), design.x[:, :0], 0.0
        if self.reml:
            self.flat, r = np.linalg.qr(design.x / design.unit[:, None])
            self.prior, self.in_zero_part = (np.pad(v, (0, len(r))) for v in (self.prior, self.in_zero_part))
            self.constant = len(r) * np.log(2 * np.pi) / 2 - np.log(np.abs(r.diagonal())).sum()
        self.u = np.zeros(len(self.prior))

    def _prepare(self, theta):
        """Each row's log-likelihood as a function of shifts in its predictors, and the loadings of those on u."""
        design, y = self.design, self.design.y
        hurdle = design.case.zi and design.family.zeros == "hurdle"
        dispersion, power = design.family_parameters(theta)
        density = design.family.density(np.where(y == 0, y.max(), y) if hurdle else y, design.trials, dispersion, power)
        eta, zero = design.predictor("mean", theta), design.case.zi and design.predictor("zi", theta)

        def rows(shift, zero_shift):
            mu = design.link.inverse(eta + design.unit * shift)
            if self.random_zeros and not design.case.zi:  # The second predictor is then the log dispersion.
                return design.weights * design.family.density(y, design.trials, dispersion * np.exp(zero_shift), power)(
                    mu
                )
            value = density(mu)
            if design.case.zi:
                odds = zero + zero_shift
                value = np.where(y == 0, odds if hurdle else np.logaddexp(odds, value), value) - np.logaddexp(0, odds)
            return design.weights * value

        parts = [np.broadcast_to(self.flat, (len(theta), *self.flat.shape))]
        for term in design.terms:
            own = term.loadings(theta) / (1 if term.in_zero_part else design.unit[:, None])
            parts.insert(-1, (term.levels[:, :, None] * own[:, :, None]).reshape(*eta.shape, -1))
        whole = np.concatenate(parts, axis=2)
        return rows, [whole * ~self.in_zero_part, whole * self.in_zero_part] if self.random_zeros else [whole]

    def _shifts(self, loadings, u):
        return [(a @ u[:, :, None])[:, :, 0] for a in loadings] + [0.0] * (not self.random_zeros)

    def _expand(self, rows, loadings, u):
        """The log of the integrand, its gradient and minus its Hessian."""
        (shift, zero_shift), width = self._shifts(loadings, u), self.design.family.width

        def along(a, b):
            values = rows(shift + a * width * POINTS, zero_shift + b * width * POINTS if b else zero_shift)
            first, second = (DIFFERENCES @ (values - values[2]).reshape(5, -1)).reshape(2, *shift.shape)
            return values[2], first[:, None] / width, second[:, None] / width**2

        a = loadings[0]
        value, first, second = along(1, 0)
        gradient, hessian = first @ a, (a.transpose(0, 2, 1) * second) @ a
        if self.random_zeros:
            b, (_, zero_first, zero_second) = loadings[1], along(0, 1)
            mixed = (a.transpose(0, 2, 1) * (along(1, 1)[2] - second - zero_second) / 2) @ b
            gradient += zero_first @ b
            hessian += (b.transpose(0, 2, 1) * zero_second) @ b + mixed + mixed.transpose(0, 2, 1)
        return value.sum(1) - u**2 @ self.prior / 2, gradient[:, 0] - self.prior * u, np.diag(self.prior) - hessian

    def _mode(self, rows, loadings, u):
        """Newton's method for one point, with steps that always go uphill."""
        found = self._expand(rows, loadings, u)
        for _ in range(60):
            peak, gradient, hessian = found
            if not np.isfinite(peak + hessian.sum()).all():
                return None
            try:
                np.linalg.cholesky(hessian)
                step = np.linalg.solve(hessian[0], gradient[0])
            except np.linalg.LinAlgError:
                sizes, axes = np.linalg.eigh(hessian[0])
                step = axes @ (gradient[0] @ axes / np.maximum(np.abs(sizes), 0.1))
            if (largest := np.abs(step).max(initial=0)) < 1e-10:
                return u, peak, hessian
            for _ in range(20):
                found = self._expand(rows, loadings, u + step)
                if found[0][0] > peak[0] - 1e-9 and np.isfinite(found[2].sum()):
                    break
                step = step / 2
            else:
                return None
            u = u + step
            if largest < 1e-6:
                return u, found[0], found[2]
        return None

    def _integral(self, rows, loadings, u, peak, hessian):
        sign, logdet = np.linalg.slogdet(hessian)
        return np.where(sign > 0, peak - logdet / 2 + self.constant, -np.inf)

    def value(self, theta):
        if self.reml:  # They are integrated out, so their values only say where u = 0 is.
            self.origin = getattr(self, "origin", theta[self.design.beta])
        rows, loadings = self._prepare(self._anchored(theta[None]))
        found = self._mode(rows, loadings, self.u[None]) or self._mode(rows, loadings, 0 * self.u[None])
        if found is None:
            return -np.inf
        self.theta, self.u, self.hessian, self.loadings = theta, found[0][0], found[2][0], loadings
        return self._integral(rows, loadings, *found)[0]

    def _anchored(self, theta):
        theta = theta.copy()
        if self.reml:
            theta[:, self.design.beta] = self.origin
        return theta

    # The rest is at the point last given to `value`.
    def values(self, theta):
        """At points so near that one Newton step finds their modes."""
        rows, loadings = self._prepare(self._anchored(theta))
        u = np.tile(self.u, (len(theta), 1))
        u = u + np.linalg.solve(self.hessian, self._expand(rows, loadings, u)[1].T).T
        peak, _, hessian = self._expand(rows, loadings, u)
        return self._integral(rows, loadings, u, peak, hessian)

    def _predictors(self):
        design, theta = self.design, self._anchored(self.theta[None])
        shift, zero_shift = self._shifts(self.loadings, self.u[None])
        zero = design.predictor("zi", theta) + zero_shift if design.case.zi else -np.inf
        return design.predictor("mean", theta) + design.unit * shift, zero

    def fitted(self):
        design, (eta, zero) = self.design, self._predictors()
        dispersion, power = design.family_parameters(self.theta[None])
        if self.random_zeros and not design.case.zi:
            dispersion = dispersion * np.exp(self._shifts(self.loadings, self.u[None])[1])
        return (design.family.mean(design.link.inverse(eta), dispersion, power) * expit(-zero))[0]

    def is_regular(self):
        """False where a higher value means nothing: a mode about to split, separation, or a spike in the density."""
        design, theta, random = self.design, self.theta[None], self.prior > 0
        spreads = [np.ptp(design.predictor(part, theta)) for part in design.parts if part != "mean"]
        spreads.append(np.ptp(self._predictors()[0] / design.unit) / 3)
        largest_sd = max((np.abs(a[0][:, random]).max(initial=0) for a in self.loadings), default=0)
        sizes = np.linalg.eigvalsh(self.hessian[random][:, random])
        return max(spreads) < 12 and largest_sd < 10 and sizes.min(initial=1) > 0.3 and sizes.max(initial=1) < 1e7


class Quadrature(Laplace):
    """Adaptive Gauss-Hermite quadrature over one grouping factor."""

    def __init__(self, design, nodes=None):
        super().__init__(design)
        self.levels, places, start = design.terms[0].levels, [], 0
        for term in design.terms:
            places.append(start + np.arange(self.levels.shape[1] * term.z.shape[1]).reshape(-1, term.z.shape[1]))
            start += places[-1].size
        self.places = np.hstack(places)
        self.count = nodes or {1: 15, 2: 9, 3: 7}[self.places.shape[1]]
        self.turn = np.eye(self.places.shape[1])

    def _integral(self, rows, loadings, u, peak, hessian):
        places, (points, weights) = self.places, hermegauss(self.count)
        grid = np.array(list(product(range(self.count), repeat=places.shape[1])))
        log_weights = (np.log(weights / weights.sum()) + points**2 / 2)[grid].sum(1)
        sizes, axes = np.linalg.eigh(hessian[:, places[:, :, None], places[:, None]])
        spread = (axes / np.sqrt(sizes)[:, :, None]) @ np.swapaxes(axes, 2, 3)
        nodes = np.empty((*u.shape, len(grid)))
        nodes[:, places] = u[:, places, None] + spread @ self.turn @ points[grid].T
        shifts = [(a @ nodes).transpose(2, 0, 1) for a in loadings] + [0.0] * (not self.random_zeros)
        # Where the mean leaves its range, the data have no probability.
        logs = np.fmax(rows(*shifts), -1e200) @ self.levels - (nodes[:, places] ** 2).sum(2).transpose(2, 0, 1) / 2
        return (logsumexp(logs + log_weights[:, None, None], axis=0) - np.log(sizes).sum(2) / 2).sum(1)

    def error(self, theta):
        """With several effects the grid can be turned in many ways, which agree only as far as they are accurate."""
        if self.places.shape[1] == 1:
            return 0.0
        values = []
        for more in (6, 1, 0):
            self.count += more
            values.append(self.value(theta))
            self.count -= more
        straight, self.turn = self.turn, np.linalg.qr(np.tril(np.ones_like(self.turn)))[0]
        values.append(self.value(theta))
        self.turn = straight
        return max(10 * np.ptp(values[:-1]), 2 * np.ptp(values))


class Frailty(ByDifferences):
    """Poisson counts whose groups share a gamma effect with mean 1."""

    def __init__(self, design):
        self.design, self.searched = design, np.arange(len(design.names))
        self.codes = np.unique(design.column("g"), return_inverse=True)[1]
        self.sums = np.eye(self.codes.max() + 1)[self.codes] * design.weights[:, None]
        self.totals = design.y @ self.sums

    def values(self, theta):
        design, totals = self.design, self.totals
        eta, alpha = design.predictor("mean", theta), np.maximum(theta[:, design.dispersion], NEARLY_ZERO)
        groups = rising(alpha, totals) - (totals + 1 / alpha) * np.log1p(alpha * (np.exp(eta) @ self.sums))
        if design.case.method == "laplace":  # Which puts Stirling's formula in the place of m!.
            m = 1 / alpha + totals - 1
            error = gammaln(m + 1) - (m + 0.5) * np.log(m) + m - np.log(2 * np.pi) / 2
            groups -= np.where(m > 1000, 1 / (12 * m), error)
        return groups.sum(1) + (design.y * eta - gammaln(design.y + 1)) @ design.weights

    def value(self, theta):
        self.theta = theta
        return self.values(theta[None])[0]

    def fitted(self):
        mu, alpha = np.exp(self.design.predictor("mean", self.theta[None])[0]), self.theta[-1]
        return mu * ((1 + alpha * self.totals) / (1 + alpha * mu @ self.sums))[self.codes]

    def is_regular(self):
        return True
