"""The likelihood of a linear model from the dense covariance V of all rows, with the fixed effects at their best."""

import numpy as np
from scipy.linalg import lapack

STEP = 1e-7


class Linear:
    allowance = 0.0

    def __init__(self, design, y=None, weights=None, reml=None):
        """PQL gives its own working response and weights."""
        self.design, self.reml = design, design.is_reml if reml is None else reml
        self.weights, unit = design.weights if weights is None else weights, design.unit
        self.y = ((design.y if y is None else y) - design.offset) / unit
        self.q, self.r = np.linalg.qr(design.x / unit[:, None])
        self.units = unit[design.pairs[0]] * unit[design.pairs[1]]
        self.searched = np.arange(design.beta.stop, len(design.names))
        # Adding QQ' to V changes no error contrast, and lets REML reach a V that is singular only along X.
        self.padding = self.q @ self.q.T * self.reml
        self.constant = -(len(unit) - self.reml * len(self.r)) * np.log(2 * np.pi) / 2 - np.log(unit).sum()
        self.constant -= self.reml * np.log(np.abs(self.r.diagonal())).sum()

    def value(self, theta):
        self.theta = theta
        self.v = self.design.square(self.design.covariance(theta[None], self.weights)[0] / self.units)
        factor, failed = lapack.dpotrf(self.v + self.padding, lower=True)
        if failed or not np.isfinite(factor).all():
            return -np.inf
        self.whitener = lapack.dtrtri(factor, lower=True)[0]
        self.white_x, r = np.linalg.qr(self.whitener @ self.q)
        white = self.whitener @ self.y
        white -= self.white_x @ (self.white_x.T @ white)
        self.py = self.whitener.T @ white
        logdet = np.log(factor.diagonal()).sum() + self.reml * np.log(np.abs(r.diagonal())).sum()
        return self.constant - logdet - white @ white / 2

    # The rest is at the point last given to `value`.
    def projection(self):
        explained = self.whitener.T @ self.white_x
        return self.whitener.T @ self.whitener - explained @ explained.T

    def gradient(self, free, value):
        inverse, (i, j) = self.projection() if self.reml else self.whitener.T @ self.whitener, self.design.pairs[:2]
        points = np.vstack([free, free + STEP * np.eye(len(free))[self.searched]])
        slope = (self.py[i] * self.py[j] - inverse[i, j]) / self.units
        moved = self.design.covariance(self.design.values(points), self.weights) @ slope
        return (moved[1:] - moved[0]) / (2 * STEP)

    def beta(self):
        return np.linalg.solve(self.r, self.q.T @ (self.y - self.v @ self.py))

    def standard_errors(self):
        to_beta = np.linalg.solve(self.r, self.q.T)
        return np.sqrt(np.abs(np.diag(to_beta @ (self.v - self.v @ self.projection() @ self.v) @ to_beta.T)))

    def fitted(self):
        design = self.design
        effects = design.square(design.covariance(self.theta[None])[0] / self.units) @ self.py
        return design.x @ self.beta() + design.offset + design.unit * effects

    def is_regular(self):
        """False near a singular V, where the likelihood may have no bound and so no maximum."""
        sizes = np.linalg.eigvalsh(self.v + self.padding)
        return sizes[0] > 1e-7 * sizes[-1]
