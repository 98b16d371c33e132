"""Likelihoods by their textbook formulas, with dense matrices and scipy.stats. Nothing here uses mixedglm."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.linalg import block_diag


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)]).astype(float)


def covariance(sd, *correlations):
    matrix = np.eye(len(sd))
    matrix[np.triu_indices(len(sd), 1)] = correlations or 0
    return (matrix + matrix.T - np.eye(len(sd))) * np.outer(sd, sd)


def same(labels):
    labels = np.asarray(labels)
    return labels[:, None] == labels


def between(labels, z, sigma):
    """ZΣZ' of one term."""
    return z @ sigma @ z.T * same(labels)


def loadings(labels, z, sigma):
    """Z times a root of the covariance of all levels' effects."""
    levels = pd.get_dummies(np.asarray(labels)).to_numpy(float)
    whole = (levels[:, :, None] * z[:, None]).reshape(len(z), -1)
    return whole @ block_diag(*[np.linalg.cholesky(sigma)] * levels.shape[1])


def gls(y, x, v):
    information = x.T @ np.linalg.solve(v, x)
    return np.linalg.solve(information, x.T @ np.linalg.solve(v, y)), np.linalg.inv(information)


def projection(x, v):
    inverse = np.linalg.inv(v)
    return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)


def gaussian(y, x, beta, v, reml=False):
    value = stats.multivariate_normal(x @ beta, v).logpdf(y)
    return value + reml * (x.shape[1] * np.log(2 * np.pi) + np.linalg.slogdet(gls(y, x, v)[1])[1]) / 2


def laplace(log_density, eta, z):
    """`log_density` maps linear predictors to each row's value; `z` has the loadings of standard normal effects."""

    def slopes(u, step=1e-3):
        values = np.array([log_density(eta + z @ u + k * step) for k in (-2, -1, 0, 1, 2)])
        return np.array([1, -8, 0, 8, -1]) @ values / (12 * step), np.array([-1, 16, -30, 16, -1]) @ values / (
            12 * step**2
        )

    def loss(u):
        return u @ u / 2 - log_density(eta + z @ u).sum(), u - z.T @ slopes(u)[0]

    scale = np.linalg.norm(z, axis=0) + 1
    u = optimize.minimize(lambda v: (loss(v / scale)[0], loss(v / scale)[1] / scale), 0 * scale, jac=True).x / scale
    for _ in range(2):
        hessian = np.eye(len(u)) - (z.T * slopes(u)[1]) @ z
        u = u - np.linalg.solve(hessian, loss(u)[1])
    return -loss(u)[0] - np.linalg.slogdet(hessian)[1] / 2


def integral(log_density, eta, labels, z, sigma, points=201):
    """The marginal log-likelihood of one factor with one or two effects, by the trapezoid rule."""
    axis = np.linspace(-8, 8, points)
    grid = np.array([part.ravel() for part in np.meshgrid(*[axis] * len(sigma))])
    rows = log_density(eta + (z @ np.linalg.cholesky(sigma) @ grid).T)
    groups = rows @ pd.get_dummies(np.asarray(labels)).to_numpy(float)
    prior = (stats.norm.logpdf(grid) + np.log(axis[1] - axis[0])).sum(0)
    return special.logsumexp(groups + prior[:, None], axis=0).sum()


def nbinom(y, mu, alpha):
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu))


def tweedie(y, mu, phi, power):
    """A Poisson sum of gammas, term by term."""
    rate, claims = mu ** (2 - power) / (phi * (2 - power)), np.arange(1, 400)[:, None]
    amounts = stats.gamma.logpdf(
        np.where(y > 0, y, 1), claims * (2 - power) / (power - 1), scale=phi * (power - 1) * mu ** (power - 1)
    )
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(claims, rate) + amounts, axis=0), -rate)
