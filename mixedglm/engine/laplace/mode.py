"""The mode of the random effects given the data, by safeguarded Newton steps.

It maximises h(u) = l(η) - u'u / 2. The log-likelihood l has the gradient s in η, and the Hessian -W. In a batch, every
array has a first axis that counts the responses.
"""

from functools import cached_property, reduce

import numpy as np

from mixedglm._types import Array, PerResponse, PerRow
from mixedglm.covariance.levels.related import along_last
from mixedglm.engine.linalg.blocks import premultiply
from mixedglm.engine.linalg.system import Factorization, Root, Vectors, dot
from mixedglm.engine.random import RandomDesign
from mixedglm.families.observation import Observation
from mixedglm.families.predictors import Derivatives, key

# The error in the log-likelihood that counts as none. Standard errors difference gradients, so it must be tiny.
_TIGHT = 1e-14
_ITERATIONS = 100
# After so many steps that make a mean invalid, the maximum is taken to lie on the limit of their range.
_MOST_INVALID = 25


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
            self.predictors[predictor] = np.add(shift[..., 0, :], fixed[predictor], out=shift[..., 0, :])
        self._stages = observation.kernel(self.predictors, random.predictors)
        self.rows = next(self._stages)[()]
        self.value = self.rows.sum(-1) - dot(u, u) / 2
        self.gain: PerResponse = 0.0
        self.slack: PerResponse = 0.0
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
        scores = random.sums({name: self.jet[key(name)][..., None, :] for name in names})
        gradient = [premultiply(root.transposed, part) - u for root, part, u in zip(self.roots, scores, self.u)]
        try:
            self.factor = Factorization(random.arrangement.solver, gram, self.roots)
            self.newton = self.factor.solve(gradient)
        except np.linalg.LinAlgError:
            if self.rows.ndim > 1:
                raise
            self.is_concave = False
            self.factor = self.concave_factor()
            self.newton = self.factor.solve(gradient)
        self.step = self.factor.effects(self.newton)
        self.gain = dot(gradient, self.newton) / 2
        self.step_length = reduce(np.maximum, [np.abs(part).max((-3, -2, -1)) for part in self.step])
        self.slack = dot(self.step, self.step) / 4 + self.gain * self.step_length / 3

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

    @cached_property
    def working_sums(self) -> Vectors:
        """Z's + Ab at the mode, which is Z'W times the working response."""
        return [e + part for e, part in zip(self.scores, self.factor.multiply(self.factor.effects(self.target)))]

    def predict(self, fixed: dict[str, PerRow], roots: list[Root]) -> Vectors:
        """The mode at other parameters if l were quadratic: M⁻¹Λ'(Z's + Ab - Z'W shift), with the new Λ."""
        random, factor, right = self.random, self.factor, self.working_sums
        shifts = {predictor: value - self.fixed[predictor] for predictor, value in fixed.items()}
        shifts = {predictor: shift for predictor, shift in shifts.items() if np.any(shift)}
        if shifts:
            rows = {a: sum(self.derivative(a, b) * shift for b, shift in shifts.items()) for a in random.predictors}
            right = [old + new for old, new in zip(right, random.sums({a: np.atleast_2d(v) for a, v in rows.items()}))]
        if any(not np.array_equal(new.matrix, old.matrix) for new, old in zip(roots, self.roots)):
            factor = Factorization(random.arrangement.solver, factor.gram, roots)
        return factor.solve(factor.scale(right))


def _predicted(last: Mode, random: RandomDesign, fixed: dict[str, PerRow], roots: list[Root]) -> Vectors:
    u = last.predict(fixed, roots)
    for f, field in random.pattern.fields.items():
        # At another range it is the field that should stay, and not its innovations.
        values = last.random.pattern.fields[f].colour(u[f])
        u[f] = along_last(field.whitener.dot, along_last(field.loadings.T.dot, values))
    return u


def find_mode(
    observation: Observation,
    random: RandomDesign,
    fixed: dict[str, PerRow],
    roots: list[Root],
    last: Mode | None,
    slack: float,
    start: Vectors | None = None,
) -> Mode:
    """Start from `start`, or from where the `last` mode predicts; and from zero if that fails."""
    if random.terms:
        try:
            if u := start or (last and _predicted(last, random, fixed, roots)):
                return _maximize(observation, Mode(observation, random, fixed, roots, u), slack)
        except np.linalg.LinAlgError:
            pass
    return _maximize(observation, Mode(observation, random, fixed, roots, random.zeros()), slack)


@np.errstate(all="ignore")  # A trial step may overflow, or put a mean out of range.
def _maximize(observation: Observation, mode: Mode, slack: float) -> Mode:
    previous, invalid = np.inf, 0
    for _ in range(_ITERATIONS):
        if not np.isfinite(mode.value) or invalid > _MOST_INVALID:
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
            invalid += np.isnan(trial.value)
            step = [part / 3 for part in step]
        else:
            break
        mode = trial
    raise np.linalg.LinAlgError("The random effects have no mode at these parameters.")


def find_modes(
    observation: Observation,
    random: RandomDesign,
    fixed: dict[str, PerRow],
    roots: list[Root],
    u: Vectors,
    slack: Array,
) -> Mode:
    """The same steps for a batch, from `u`. A response that has its mode stands still while the others go on."""
    mode, previous = Mode(observation, random, fixed, roots, u), np.full(len(slack), np.inf)
    is_found = np.zeros(len(slack), bool)
    for _ in range(_ITERATIONS):
        mode.linearise()
        at_rounding_error = (previous / 4 < mode.slack) & (mode.slack < 1e-10)
        is_found |= (mode.slack <= np.maximum(slack, _TIGHT)) | at_rounding_error | ~np.isfinite(mode.value)
        if is_found.all():
            mode.slack = np.where(mode.slack <= 1e-10, 0.0, mode.slack)
            return mode
        previous, step = mode.slack, _damped_step(mode)
        share = np.where(is_found, 0.0, 1.0)[:, None, None, None]
        for _ in range(30):
            trial = Mode(observation, random, fixed, roots, [u + share * s for u, s in zip(mode.u, step)])
            is_worse = ~is_found & ~(trial.value >= mode.value - 1e-13 * abs(mode.value) - 1e-9)
            if not is_worse.any():
                break
            share[is_worse] /= 3
        else:
            break
        mode = trial
    raise np.linalg.LinAlgError("The random effects have no mode at these parameters.")


def _damped_step(mode: Mode) -> Vectors:
    """A long step overshoots on an exponential scale, where the right one is about its logarithm."""
    if (mode.step_length <= 1).all():
        return mode.newton
    by_level = len(mode.step) == 1 and not mode.random.pattern.relations
    length = np.abs(mode.step[0]).max(-3, keepdims=True) if by_level else mode.step_length[..., None, None, None]
    length = np.maximum(length, 1)
    return [part * ((1 + np.log(length)) / length) for part in mode.newton]
