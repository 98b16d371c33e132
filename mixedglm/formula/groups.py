"""Grouping factors: integer codes for the combinations of labels that occur."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.columns import Labels, as_labels, level_names, match_levels
from mixedglm.formula.expression import Expression
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.misreadings import check_labels


@dataclass
class Grouping:
    """A grouping factor. Level `j` has the label `components[i][j]` in the variable `expressions[i]`."""

    name: str
    expressions: tuple[Expression, ...]
    components: list[Labels]
    # Under multiple membership: the mean, over the fitted rows, of the sum of the members' squared weights.
    squared_weights: float = 1.0

    @classmethod
    def learn(cls, name: str, expressions: tuple[Expression, ...], evaluator: Evaluator) -> tuple["Grouping", Array]:
        """The grouping, and each row's level."""
        parts = [evaluator.labels(expression) for expression in expressions]
        for expression, part in zip(expressions, parts):
            check_labels(expression.label, part.codes, part.levels)
        if len(parts) == 1:
            (only,) = parts
            each_level = Labels(np.arange(len(only.levels)), only.levels)
            return cls(name, expressions, [each_level]), only.codes
        codes = combine_codes([part.codes for part in parts], [len(part.levels) for part in parts])
        example = np.empty(codes.max() + 1, np.intp)
        example[codes] = np.arange(len(codes))
        return cls(name, expressions, [part[example] for part in parts]), codes

    @property
    def size(self) -> int:
        return len(self.components[0])

    @cached_property
    def levels(self) -> pd.Index:
        """A label for each level. Those of an interaction are joined by colons, and quoted if they would clash."""
        if len(self.components) == 1:
            return pd.Index(self.components[0].levels[self.components[0].codes], name=self.name)
        texts = [np.array(level_names(part.levels), object)[part.codes] for part in self.components]
        labels = pd.Index([":".join(pieces) for pieces in zip(*texts)], name=self.name)
        if labels.is_unique:
            return labels
        return pd.Index([":".join(map(repr, pieces)) for pieces in zip(*texts)], name=self.name)

    def match(self, evaluator: Evaluator) -> Array:
        """Each row's level. Unseen levels are numbered from `size` on."""
        stacked, sizes = [], []
        for expression, known in zip(self.expressions, self.components):
            labels = evaluator.labels(expression)
            position = match_levels(labels.levels, known.levels)
            position = np.where(position < 0, len(known.levels) + np.arange(len(position)), position)
            stacked.append(np.concatenate([known.codes, position[labels.codes]]))
            sizes.append(len(known.levels) + len(position))
        # The known levels come first, so numbering by first appearance gives them their own codes.
        return pd.factorize(combine_codes(stacked, sizes))[0][self.size :]


def combine_codes(codes: list[Array], sizes: list[int]) -> Array:
    """Codes of the combinations, renumbered after each factor so that they never overflow."""
    combined = codes[0]
    for more, size in zip(codes[1:], sizes[1:]):
        combined = as_labels(combined.astype(np.int64) * size + more).codes
    return combined
