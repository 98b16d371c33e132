"""The solvers that suit the pattern in which levels meet, and what each would cost."""

from contextlib import suppress

from mixedglm._limits import LimitError
from mixedglm.engine.linalg.crossed import CrossedSolver
from mixedglm.engine.linalg.iterative import IterativeSolver
from mixedglm.engine.linalg.nested import NestedSolver
from mixedglm.engine.linalg.related import RelatedSolver
from mixedglm.engine.linalg.schur import TooSlow
from mixedglm.engine.linalg.system import Pattern, Solver


class Solvers:
    """The exact solver is costly to make, so it is made once, and only when it is wanted."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._crossed: CrossedSolver | None = None
        self._related = RelatedSolver(pattern) if pattern.relations else None

    def get(self, probes: int, seed: int) -> Solver:
        """The exact solver, or with `probes` the iterative one. Nested factors leave nothing to iterate on."""
        if self._related:
            return self._related
        if self.pattern.is_nested:
            return NestedSolver(self.pattern)
        if probes:
            return IterativeSolver(self.pattern, probes, seed)
        self._crossed = self._crossed or CrossedSolver(self.pattern)
        return self._crossed

    def at(self, pattern: Pattern) -> "Solvers":
        """For the same pattern at other ranges of its fields."""
        other = Solvers(pattern)
        other._related = RelatedSolver(pattern, self._related)
        return other

    def is_exact_within(self, seconds: float) -> bool:
        """Whether the exact solver fits in memory, and should factorise and invert in this time."""
        if self._related or self.pattern.is_nested:
            return True
        with suppress(TooSlow, LimitError):
            self._crossed = self._crossed or CrossedSolver(self.pattern, seconds)
        return self._crossed is not None and self._crossed.seconds <= seconds
