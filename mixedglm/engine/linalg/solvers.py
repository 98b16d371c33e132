"""The choice of a solver for the pattern in which levels meet."""

from mixedglm.engine.linalg.crossed import CrossedSolver
from mixedglm.engine.linalg.nested import NestedSolver
from mixedglm.engine.linalg.system import Pattern, Solver


def choose_solver(pattern: Pattern) -> Solver:
    return NestedSolver(pattern) if pattern.is_nested else CrossedSolver(pattern)
