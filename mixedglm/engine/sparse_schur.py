"""A sparse Schur complement."""

from mixedglm._types import Array
from mixedglm.engine.schur import DenseSchur, Schur


def choose_schur(size: int, places: list[tuple[Array, Array]]) -> Schur:
    return DenseSchur(size)
