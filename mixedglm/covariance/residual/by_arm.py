"""One structure, with parameters of its own in each arm."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Correlation, Whitening
from mixedglm.covariance.residual.joined import Joined


class ByArm(Joined):
    """No block spans two arms. `rho` becomes `rho(arm)`, and `rho(a,b)` becomes `rho(arm:a,arm:b)`."""

    def __init__(self, blocks: Blocks, build: Callable[[Blocks], Correlation]) -> None:
        super().__init__(blocks)
        self.rows = [np.flatnonzero(blocks.arms == at) for at in range(len(blocks.arm_names))]
        self.parts, self.parameters = [], []
        for arm, rows in zip(blocks.arm_names, self.rows):
            if not len(rows):
                raise ValueError(f"The arm {arm!r} has no rows.")
            visits = tuple(f"{arm}:{visit}" for visit in blocks.visits)
            self.parts.append(part := build(replace(blocks.renumbered(rows), visits=visits, arms=None)))
            self.parameters += [own if visits else own._replace(name=in_arm(own.name, arm)) for own in part.parameters]
        self.is_unstructured = self.parts[0].is_unstructured

    def start(self, residuals: Array) -> Array:
        return np.concatenate([part.start(residuals[rows]) for part, rows in zip(self.parts, self.rows)])

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        each = [part.correlate(own, first, second) for part, own in self.split(x)]
        return np.select([first.arms == at for at in range(len(each))], each)

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        lone = [{"": sigmas[arm]} if arm in sigmas else sigmas for arm in self.blocks.arm_names]
        return np.concatenate([part.printed(own, scale) for (part, own), scale in zip(self.split(values), lone)])

    def at(self, x: Array) -> Whitening:
        return _ArmWhitening([part.at(own) for part, own in self.split(x)], self.rows, self.slices)


def in_arm(name: str, arm: str) -> str:
    stem, _, rest = name.partition("(")
    return f"{stem}({arm}:{rest}" if rest else f"{stem}({arm})"


class _ArmWhitening(Whitening):
    def __init__(self, parts: list[Whitening], rows: list[Array], slices: list[slice]) -> None:
        self.arms = list(zip(parts, rows, slices))
        self.logdet = sum(part.logdet for part in parts)

    def _each(self, vectors: Array, operation: Callable[[Whitening, Array], Array]) -> Array:
        result = np.empty(vectors.shape)
        for part, rows, _ in self.arms:
            result[:, rows] = operation(part, vectors.take(rows, 1))
        return result

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self._each(vectors, lambda part, own: part.whiten(own, transpose))

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        return self._each(vectors, lambda part, own: part.colour(own, transpose))

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        return next(iter(self.sensitivities(vectors, direction[None])))

    def sensitivities(self, vectors: Array, directions: Array) -> Iterable[Array]:
        result = np.zeros((len(directions), *vectors.shape))
        for part, rows, own in self.arms:
            if len(moving := np.flatnonzero(directions[:, own].any(1))):
                for at, image in zip(moving, part.sensitivities(vectors.take(rows, 1), directions[moving, own])):
                    result[at][:, rows] = image
        return result

    def gradient(self, left: Array, right: Array) -> Array:
        return np.concatenate([part.gradient(left.take(rows, 1), right.take(rows, 1)) for part, rows, _ in self.arms])
