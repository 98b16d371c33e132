"""Models drawn from a seed, and checked against dense likelihoods that do not use mixedglm.

A new kind of model joins by one entry in a table: `families.FAMILIES`, `structures.STRUCTURES`, `structures.RESIDUALS`,
or those of `menu` and `columns`. A new property of every fit joins `afterwards.CHECKS`.
"""

from generator.cases import draw
from generator.verdict import judge

__all__ = ["draw", "judge"]
