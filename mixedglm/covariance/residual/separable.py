"""Several responses over time or space: the correlation of two responses times that of their rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mixedglm._codes import positions_within
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Correlation
from mixedglm.covariance.residual.dense import Dense
from mixedglm.covariance.residual.general import General
from mixedglm.covariance.residual.joined import Joined


class Separable(Joined, Dense):
    """SAS's UN@AR(1) and its kin. `row` has the row of the table that each observation comes from."""

    is_unstructured = True
    advice = "Fit the responses one at a time."

    def __init__(
        self, blocks: Blocks, row: Array, names: tuple[str, ...], build: Callable[[Blocks], Correlation]
    ) -> None:
        super().__init__(blocks)
        self.row, self.first = row, np.unique(row, return_index=True)[1]
        self.parts = [
            General(Blocks(row, blocks.outcomes, names)),
            build(replace(blocks.take(self.first), outcomes=None)),
        ]
        self.parameters = self.parts[0].parameters + self.parts[1].parameters

    def features(self) -> list[Array]:
        """Rows that have one time, or none, are still told apart."""
        within = positions_within(self.parts[1].blocks.codes)[self.row]
        return [own for own in (self.blocks.times, within, self.blocks.outcomes) if own is not None]

    def start(self, residuals: Array) -> Array:
        return np.append(self.parts[0].start(residuals), self.parts[1].start(residuals[self.first]))

    def between(self, x: Array, first: Array, second: Array) -> Array:
        (responses, own), (rows, rest) = self.split(x)
        return responses.between(own, first, second) * rows.between(rest, self.row[first], self.row[second])

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        (responses, own), (rows, rest) = self.split(x)
        which = (Blocks(side.codes, side.outcomes) for side in (first, second))
        return responses.correlate(own, *which) * rows.correlate(rest, first, second)

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        (responses, own), (rows, rest) = self.split(values)
        return np.append(responses.printed(own, sigmas), rows.printed(rest, {}))
