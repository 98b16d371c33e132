"""The mode of the random effects given the data, by safeguarded Newton steps."""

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
    """The penalised log-likelihood at the spherical effects `u` and, after `linearise`, the Newton step from there."""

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
            self.is_concave, self.factor = False, self.concave_factor()
        pull = self.factor.scale(random.sums({predictor: self.jet[key(predictor)][None] for predictor in names}))
        for part, own in zip(pull, self.u):
            part -= own
        self.newton = self.factor.solve(pull)
        self.step = self.factor.effects(self.newton)
        self.gain = inner(pull, self.newton).item() / 2
        self.longest = max(np.abs(part).max() for part in self.step)
        self.slack = inner(self.step, self.step).item() / 4 + self.gain * self.longest / 3

    def concave_factor(self) -> Factorization:
        """M with the rows that curve the wrong way left out."""
        pairs = {pair: values for pair, values in self.jet.items() if len(pair) == 2}
        weights: Derivatives = {pair: np.maximum(-values, 0) * (pair[0] == pair[1]) for pair, values in pairs.items()}
        return Factorization(self.random.arrangement.solver, self.random.gram(weights), self.roots)

    @cached_property
    def target(self) -> Vectors:
        """`u` after the Newton step."""
        return [own + step for own, step in zip(self.u, self.newton)] if self.u else []

    @cached_property
    def scores(self) -> Vectors:
        """Z's at the mode, with s each row's score."""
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
        """The mode at other parameters, if the log-likelihood were quadratic."""
        random, factor = self.random, self.factor
        pull = [e + part for e, part in zip(self.scores, factor.multiply(factor.effects(self.target)))]
        changes = {predictor: value - self.fixed[predictor] for predictor, value in fixed.items()}
        if changes := {predictor: change for predictor, change in changes.items() if np.any(change)}:
            rows = {a: sum(self.derivative(a, b) * change for b, change in changes.items()) for a in random.predictors}
            pull = [old + new for old, new in zip(pull, random.sums({a: np.atleast_2d(v) for a, v in rows.items()}))]
        if any(not np.array_equal(new.matrix, old.matrix) for new, old in zip(roots, self.roots)):
            factor = Factorization(random.arrangement.solver, factor.gram, roots)
        return factor.solve(factor.scale(pull))


def find_mode(
    observation: Observation,
    random: RandomDesign,
    fixed: dict[str, PerRow],
    roots: list[Root],
    anchor: Mode | None,
    slack: float,
) -> Mode:
    """Start from where `anchor` points, and from zero if that fails."""
    if anchor is not None and random.terms:
        try:
            return _climb(observation, Mode(observation, random, fixed, roots, anchor.predict(fixed, roots)), slack)
        except np.linalg.LinAlgError:
            pass
    return _climb(observation, Mode(observation, random, fixed, roots, random.zeros()), slack)


def _climb(observation: Observation, mode: Mode, slack: float) -> Mode:
    previous = np.inf
    for _ in range(_ITERATIONS):
        if not np.isfinite(mode.value):
            break
        mode.linearise()
        at_rounding_error = previous / 4 < mode.slack < 1e-10
        if mode.is_concave and (mode.slack <= max(slack, _TIGHT) or at_rounding_error):
            mode.slack *= mode.slack > 1e-10
            return mode
        previous, step = mode.slack, _tempered(mode)
        for _ in range(30):
            trial = Mode(observation, mode.random, mode.fixed, mode.roots, [u + s for u, s in zip(mode.u, step)])
            if trial.value >= mode.value - 1e-13 * abs(mode.value) - 1e-9:
                break
            step = [part / 3 for part in step]
        else:
            break
        mode = trial
    raise np.linalg.LinAlgError("The random effects have no mode at these parameters.")


def _tempered(mode: Mode) -> Vectors:
    """A long step overshoots on an exponential scale, where the right one is about its logarithm."""
    if mode.longest <= 1:
        return mode.newton
    length = np.maximum(np.abs(mode.step[0]).max(0), 1) if len(mode.step) == 1 else mode.longest
    return [part * ((1 + np.log(length)) / length) for part in mode.newton]
