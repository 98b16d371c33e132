"""What each partition adds to the conditioning of the columns and to their cross-products."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import CrossProducts
from mixedglm.engine.linalg.cells import Cells
from mixedglm.engine.linalg.conditioning import merge_triangles, triangle
from mixedglm.engine.linalg.links import Link
from mixedglm.engine.linalg.system import Pattern
from mixedglm.engine.random import Arrangement, Place
from mixedglm.fitting.partitioned.keyed import Keyed
from mixedglm.fitting.partitioned.rows import known_codes, read_rows
from mixedglm.formula.arms import term_columns
from mixedglm.formula.columns import as_labels
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.matrix import Evaluator, Matrix


def _read(spec: Spec, matrix: Matrix, frame: pd.DataFrame) -> tuple[Design, Evaluator, list[Array]]:
    """The partition's design, and its blocks of columns: [X y], then each random term's."""
    design, evaluator = read_rows(spec, frame)
    if not design.size:
        return design, evaluator, []
    data = np.vstack([matrix.build(evaluator), design.y - design.offsets.get("mean", 0.0)])
    return design, evaluator, [data, *(term_columns(term, evaluator) for term in spec.random)]


@dataclass
class Triangles:
    """For each block of columns, the triangle whose square is its cross-product, with the column sums under it.

    With a linear model's weights the blocks are weighted, and a last one is [X y] without them.
    """

    rows: int
    dropped: Counter[str]
    blocks: list[Array]

    @classmethod
    def of(cls, spec: Spec, matrix: Matrix, frame: pd.DataFrame) -> "Triangles":
        design, _, blocks = _read(spec, matrix, frame)
        if blocks and design.weights is not None:
            blocks = [*(block * np.sqrt(design.weights) for block in blocks), blocks[0]]
        return cls.of_blocks(design, blocks)

    @classmethod
    def of_blocks(cls, design: Design, blocks: list[Array]) -> "Triangles":
        triangles = [triangle(block) * np.sqrt(design.size) if len(block) else np.empty((0, 0)) for block in blocks]
        stacked = [np.vstack([upper, block.sum(1)]) for upper, block in zip(triangles, blocks)]
        return cls(design.size, Counter(design.table.dropped), stacked)

    @classmethod
    def merge(cls, parts: list["Triangles"]) -> "Triangles":
        stacked = [
            np.vstack([merge_triangles([block[:-1] for block in blocks]), sum(block[-1] for block in blocks)])
            for blocks in zip(*(part.blocks for part in parts if part.rows))
        ]
        return cls(sum(part.rows for part in parts), sum((part.dropped for part in parts), Counter()), stacked)

    def block(self, at: int) -> tuple[Array, Array]:
        """The triangle of the block's mean products, and its means."""
        return self.blocks[at][:-1] / np.sqrt(self.rows), self.blocks[at][-1] / self.rows


@dataclass
class Whitened:
    """A partition's D, and the columns of each factor, times `scale`. `design` has the codes."""

    design: Design
    data: Array
    columns: list[Array]
    scale: Array


@dataclass
class Plan:
    """`bases` condition each block of columns. `groups` are in the order of elimination."""

    spec: Spec
    matrix: Matrix
    bases: list[Array]
    groups: list[str]
    places: list[Place]

    @property
    def levels(self) -> list[int]:
        return [self.spec.groupings[group].size for group in self.groups]

    def whiten(self, frame: pd.DataFrame) -> Whitened | None:
        design, evaluator, blocks = _read(self.spec, self.matrix, frame)
        if not blocks:
            return None
        scale = np.ones(1) if design.weights is None else np.sqrt(design.weights)
        data, *terms = (basis.T @ block * scale for basis, block in zip(self.bases, blocks))
        design.codes, factors = known_codes(self.spec, evaluator), range(len(self.groups))
        columns = [np.vstack([z for z, at in zip(terms, self.places) if at.factor == f]) for f in factors]
        return Whitened(design, data, columns, scale)


@dataclass
class Sums:
    """For each pair of factors, the cells that occur and their Z'Z; for a factor with itself, Z'[Z D]."""

    cells: dict[tuple[int, int], Keyed]
    dd: Array
    logdet: float

    @classmethod
    def of(cls, plan: Plan, frame: pd.DataFrame) -> "Sums | None":
        if (rows := plan.whiten(frame)) is None:
            return None
        data, columns, codes = rows.data, rows.columns, [rows.design.codes[group] for group in plan.groups]
        cells = {}
        for f, g in combinations_with_replacement(range(len(codes)), 2):
            keys = as_labels(codes[f] if f == g else codes[f].astype(np.int64) * plan.levels[g] + codes[g])
            own, others = Cells(keys.codes, len(keys.levels)), [*columns[g], *(data if f == g else ())]
            cells[f, g] = Keyed(keys.levels, np.array([[own.sum(z * other) for other in others] for z in columns[f]]))
        return cls(cells, data @ data.T, -2 * np.log(rows.scale).sum())

    @classmethod
    def merge(cls, parts: list["Sums"]) -> "Sums":
        cells = {pair: Keyed.merge([part.cells[pair] for part in parts]) for pair in parts[0].cells}
        return cls(cells, np.sum([part.dd for part in parts], axis=0), sum(part.logdet for part in parts))

    def assemble(self, plan: Plan, rows: int) -> tuple[Arrangement, CrossProducts]:
        zz, zd, links, levels = {}, [], {}, plan.levels
        for (f, g), (keys, values) in self.cells.items():
            if f == g:
                zz[f, f] = np.ascontiguousarray(values[:, : len(values)])
                zd.append(np.ascontiguousarray(values[:, len(values) :]))
            else:
                zz[f, g], links[f, g] = (
                    values,
                    Link(Cells(keys // levels[g], levels[f]), Cells(keys % levels[g], levels[g])),
                )
        pattern = Pattern([len(part) for part in zd], levels, links)
        return Arrangement(plan.places, pattern), CrossProducts(zz, zd, self.dd, rows, self.logdet)
