"""Draws of the random effects given the data: Laplace's normal approximation, corrected by Metropolis steps.

Given the other factors, the levels of one factor are independent, so each accepts or rejects a move of its own. Related
levels are not, and move all together.
"""

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.laplace.mode import Mode
from mixedglm.engine.linalg.blocks import congruence, product, transposed, whitener
from mixedglm.engine.linalg.system import Vectors
from mixedglm.families.observation import Observation

_TAIL_DEGREES = 8


class _Chains:
    """The spherical effects `u` of several chains, and `rows`, their (chains, rows) log-likelihoods."""

    def __init__(self, mode: Mode, observation: Observation, draws: int, rng: np.random.Generator) -> None:
        self.mode, self.observation, self.rng = mode, observation, rng
        self.factor = factor = mode.concave_factor()
        random = mode.random
        self.u = [centre + part for centre, part in zip(mode.target, self._noise(draws))]
        self.rows = self._log_likelihoods(self.u)
        if (invalid := ~np.isfinite(self.rows)).any():
            # Under some links a draw can put a mean out of range. Its levels start from the mode.
            for f, centre in enumerate(mode.target):
                spoilt = invalid.sum(1)[:, None] if random.pattern.relations else random.cells[f, f].sum(1.0 * invalid)
                self.u[f] = np.where(spoilt > 0, centre, self.u[f])
            self.rows = self._log_likelihoods(self.u)
        # For each level L⁻¹, with LL' its diagonal block of M.
        self.whiteners = [
            whitener(congruence(root.matrix.T, factor.gram[f, f], root.matrix.T))[0]
            for f, root in enumerate(factor.roots)
        ]

    def _noise(self, draws: int) -> Vectors:
        """With the covariance M⁻¹."""
        random, rng = self.mode.random, self.rng
        deviations = {a: np.sqrt(np.maximum(-self.mode.derivative(a, a), 0)) for a in random.predictors}
        noise = random.sums({a: sd * rng.standard_normal((draws, len(sd))) for a, sd in deviations.items()})
        return self.factor.solve([part + rng.standard_normal(part.shape) for part in self.factor.scale(noise)])

    def _excess(self, u: Vectors, rows: Array) -> Array:
        """For each chain, the log of the density over its normal approximation, up to a constant."""
        factor, away = self.factor, [part - centre for part, centre in zip(u, self.mode.target)]
        pulls = factor.scale(factor.multiply(factor.effects(away)))
        return rows.sum(1) + sum(np.sum(a * (a + b) - own**2, axis=(0, 2)) for a, b, own in zip(away, pulls, u)) / 2

    def move_all(self, share: float) -> None:
        """The proposal renews a `share` of the variance, and leaves the normal approximation unchanged."""
        parts = zip(self.u, self.mode.target, self._noise(len(self.rows)))
        trial = [centre + np.sqrt(1 - share) * (now - centre) + np.sqrt(share) * new for now, centre, new in parts]
        rows = self._log_likelihoods(trial)
        gain = self._excess(trial, rows) - self._excess(self.u, self.rows)
        accepted = (gain > -self.rng.standard_exponential(gain.shape))[:, None]
        self.u = [np.where(accepted, new, now) for new, now in zip(trial, self.u)]
        self.rows = np.where(accepted, rows, self.rows)

    def _log_likelihoods(self, u: Vectors) -> Array:
        predictors = dict(self.mode.fixed)
        for name, shift in self.mode.random.times(self.factor.effects(u)).items():
            predictors[name] = shift + predictors[name]
        return np.asarray(next(self.observation.kernel(predictors))[()])

    def move(self, f: int) -> None:
        """The proposal leaves unchanged a Student's t round the approximation's mean given the other factors."""
        factor, rng, cells, now = self.factor, self.rng, self.mode.random.cells[f, f], self.u[f]
        away = [part - centre for part, centre in zip(self.u, self.mode.target)]
        old = product(self.whiteners[f], away[f] + factor.scale(factor.multiply(factor.effects(away)))[f])
        # With many effects in a level, only shorter moves are accepted.
        share, degrees = min(3 / len(now), 1), _TAIL_DEGREES + len(now)
        before = _TAIL_DEGREES + np.sum(old**2, axis=0)
        spread = np.sqrt(share * before / rng.chisquare(degrees, before.shape))
        new = np.sqrt(1 - share) * old + spread * rng.standard_normal(old.shape)
        trial = now + product(transposed(self.whiteners[f]), new - old)
        rows = self._log_likelihoods([*self.u[:f], trial, *self.u[f + 1 :]])
        gain = cells.sum(rows - self.rows) - np.sum(trial**2 - now**2, axis=0) / 2
        gain += degrees / 2 * np.log((_TAIL_DEGREES + np.sum(new**2, axis=0)) / before)
        accepted = gain > -rng.standard_exponential(gain.shape)
        self.u[f], self.rows = np.where(accepted, trial, now), np.where(accepted[:, cells.codes], rows, self.rows)


def draw_posterior(mode: Mode, observation: Observation, draws: int, rng: np.random.Generator) -> Vectors:
    """Λu for each factor, as (effects, draws, levels). Each draw is the end of a chain of its own."""
    with np.errstate(all="ignore"):
        chains = _Chains(mode, observation, draws, rng)
        if mode.random.pattern.relations:
            for share in (1.0, 0.5, 0.2, 0.05) * 10:
                chains.move_all(share)
        else:
            for _ in range(min(4 + 4 * max(mode.random.pattern.effects), 60)):
                for f in range(len(chains.u)):
                    chains.move(f)
    return chains.factor.effects(chains.u)
