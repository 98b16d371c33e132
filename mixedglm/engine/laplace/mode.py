"""The mode of the random effects given the data, by safeguarded Newton steps.

It maximises h(u) = l(η) - u'u / 2. The log-likelihood l has the gradient s in η, and the Hessian -W.
"""

from functools import cached_property

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.engine.linalg.system import Factorization, Root, Vectors, inner
from mixedglm.engine.random import RandomDesign
from mixedglm.families.observation import Observation
from mixedglm.families.predictors import Derivatives, key

# The error in the log-likelihood that counts as none. Standard errors difference gradients, so it must be tiny.
_TIGHT = 1e-14
_ITERATIONS = 100


class Mode:
    """h at the spherical effects `u` and, after `linearise`, the Newton step from there.

    `fixed` and `predictors` hold each linear predictor without and with Zb, and `rows` each row's l, all as (rows,).
    """

    def __init__(
        self, observation: Observation, random: RandomDesign, fixed: dict[str, PerRow], roots: list[Root], u: Vectors
    ) -> None:
        self.random, self.fixed, self.roots, self.u = random, fixed, roots, u
        self.effects = [root.times(part) for root, part in zip(roots, u)]
        self.predictors = dict(fixed)
        for predictor, shift in random.times(self.effects).items():
            self.predictors[predictor] = np.add(shift[0], fixed[predictor], out=shift[0])
        self._stages = observation.kernel(self.predictors, random.predictors)
        self.rows = next(self._stages)[()]
        self.value = float(self.rows.sum()) - sum(np.vdot(part, part) for part in u) / 2
        self.gain = self.slack = 0.0
        self.is_concave = True

    def linearise(self) -> None:
        """Factorise M, and find the Newton step: `newton` in u and `step` in b.

        `gain` is the rise in h that it predicts, and `slack` the size of the error that stopping here would leave in f.
        """
        random, names = self.random, self.random.predictors
        self.jet = next(self._stages)
        if not names:
            return
        gram = random.gram(self.jet)
        for cells in gram.values():
            cells *= -1
        try:
            self.factor = Factorization(random.arrangement.solver, gram, self.roots)
        except np.linalg.LinAlgError:
            self.is_concave = False
            self.factor = self.concave_factor()
        gradient = self.factor.scale(random.sums({predictor: self.jet[key(predictor)][None] for predictor in names}))
        for part, u in zip(gradient, self.u):
            part -= u
        self.newton = self.factor.solve(gradient)
        self.step = self.factor.effects(self.newton)
        self.gain = inner(gradient, self.newton).item() / 2
        self.step_length = max(np.abs(part).max() for part in self.step)
        self.slack = inner(self.step, self.step).item() / 4 + self.gain * self.step_length / 3

    def concave_factor(self) -> Factorization:
        """M with the rows that curve the wrong way left out."""
        weights: Derivatives = {}
        for pair, values in self.jet.items():
            if len(pair) == 2:
                weights[pair] = np.maximum(-values, 0) if pair[0] == pair[1] else np.zeros(np.shape(values))
        return Factorization(self.random.arrangement.solver, self.random.gram(weights), self.roots)

    @cached_property
    def target(self) -> Vectors:
        """`u` after the Newton step."""
        return [u + step for u, step in zip(self.u, self.newton)] if self.u else []

    @cached_property
    def scores(self) -> Vectors:
        """e = Z's at the mode."""
        return self.factor.remainder(self.target)

    @cached_property
    def _whole_jet(self) -> Derivatives:
        return self.jet | next(self._stages)

    def has(self, *names: str) -> bool:
        return key(*names) in self.jet or key(*names) in self._whole_jet

    def derivative(self, *names: str) -> Array:
        """Of each row's log-likelihood, in these predictors."""
        wanted = key(*names)
        return self.jet[wanted] if wanted in self.jet else self._whole_jet[wanted]

    def predict(self, fixed: dict[str, PerRow], roots: list[Root]) -> Vectors:
        """The mode at other parameters if l were quadratic: M⁻¹Λ'(Z's + Ab - Z'W shift), with the new Λ."""
        random, factor = self.random, self.factor
        right = [e + part for e, part in zip(self.scores, factor.multiply(factor.effects(self.target)))]
        shifts = {predictor: value - self.fixed[predictor] for predictor, value in fixed.items()}
        shifts = {predictor: shift for predictor, shift in shifts.items() if np.any(shift)}
        if shifts:
            rows = {a: sum(self.derivative(a, b) * shift for b, shift in shifts.items()) for a in random.predictors}
            right = [old + new for old, new in zip(right, random.sums({a: np.atleast_2d(v) for a, v in rows.items()}))]
        if any(not np.array_equal(new.matrix, old.matrix) for new, old in zip(roots, self.roots)):
            factor = Factorization(random.arrangement.solver, factor.gram, roots)
        return factor.solve(factor.scale(right))


def find_mode(
    observation: Observation,
    random: RandomDesign,
    fixed: dict[str, PerRow],
    roots: list[Root],
    last: Mode | None,
    slack: float,
) -> Mode:
    """Start from where the `last` mode predicts, and from zero if that fails."""
    if last is not None and random.terms:
        try:
            return _maximize(observation, Mode(observation, random, fixed, roots, last.predict(fixed, roots)), slack)
        except np.linalg.LinAlgError:
            pass
    return _maximize(observation, Mode(observation, random, fixed, roots, random.zeros()), slack)


def _maximize(observation: Observation, mode: Mode, slack: float) -> Mode:
    previous = np.inf
    for _ in range(_ITERATIONS):
        if not np.isfinite(mode.value):
            break
        mode.linearise()
        at_rounding_error = previous / 4 < mode.slack < 1e-10
        if mode.is_concave and (mode.slack <= max(slack, _TIGHT) or at_rounding_error):
            if mode.slack <= 1e-10:
                mode.slack = 0.0
            return mode
        previous = mode.slack
        step = _damped_step(mode)
        for _ in range(30):
            trial = Mode(observation, mode.random, mode.fixed, mode.roots, [u + s for u, s in zip(mode.u, step)])
            if trial.value >= mode.value - 1e-13 * abs(mode.value) - 1e-9:
                break
            step = [part / 3 for part in step]
        else:
            break
        mode = trial
    raise np.linalg.LinAlgError("The random effects have no mode at these parameters.")


def _damped_step(mode: Mode) -> Vectors:
    """A long step overshoots on an exponential scale, where the right one is about its logarithm."""
    if mode.step_length <= 1:
        return mode.newton
    length = np.maximum(np.abs(mode.step[0]).max(0), 1) if len(mode.step) == 1 else mode.step_length
    return [part * ((1 + np.log(length)) / length) for part in mode.newton]
