"""The random part of a fit in the shapes, and for `mixedlm` with the labels, of statsmodels' MixedLM."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import level_names
from mixedglm.inference.prediction.effects import effect_covariances, predicted_effects, term_roots


class MixedLMView:
    """`own` are the terms in `cov_re`. `components` are those from `vc_formula`, whose effects join their group's."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.terms = fit, fit.spec.random
        self.components = [at for at, term in enumerate(self.terms) if term.bar.title is not None]
        self.own = [
            at for at, term in enumerate(self.terms) if term.group == self.terms[0].group and at not in self.components
        ]
        self.names = [name for at in self.own for name in self.terms[at].effects.names]
        if fit.request.like_mixedlm:
            self.names = [self.terms[0].group if name == "Intercept" else name for name in self.names]

    def cov_re(self) -> pd.DataFrame:
        root = block_diag(np.empty((0, 0)), *(term_roots(self.fit)[at] for at in self.own))
        return pd.DataFrame(root @ root.T, self.names, self.names)

    def vcomp(self) -> list[float]:
        variances = [np.sum(root**2, axis=1) for root in term_roots(self.fit)]
        return [
            v
            for at, own in enumerate(variances)
            if at not in self.own
            for v in own[: 1 if at in self.components else None]
        ]

    @cached_property
    def _labels(self) -> list[Any]:
        if not self.terms:
            return []
        grouping = self.fit.spec.groupings[self.terms[0].group]
        return pd.Index(grouping.components[0].levels).tolist() if self.components else grouping.levels.tolist()

    @cached_property
    def _members(self) -> list[list[tuple[int, int, int, str]]]:
        """For each group, the term, effect, level and label of each of its effects."""
        rows = [(at, effect) for at in self.own for effect in range(len(self.terms[at].effects.names))]
        members = [[(*row, level, name) for row, name in zip(rows, self.names)] for level in range(len(self._labels))]
        for at in self.components:
            term, grouping = self.terms[at], self.fit.spec.groupings[self.terms[at].group]
            factors = [
                [f"{expression.label}[{text}]" for text in np.array(level_names(part.levels))[part.codes]]
                for expression, part in zip(grouping.expressions[1:], grouping.components[1:])
            ]
            for level, group in enumerate(grouping.components[0].codes):
                for effect, name in enumerate(term.effects.names):
                    pieces = [texts[level] for texts in factors] + [name] * (name != "Intercept" or not factors)
                    members[group].append((at, effect, level, f"{term.bar.title}[{':'.join(pieces)}]"))
        return members

    def random_effects(self) -> dict[Any, pd.Series]:
        values, shared = predicted_effects(self.fit), pd.Index(self.names)
        return {
            label: pd.Series(
                [values[at][effect, level] for at, effect, level, _ in own],
                [m[3] for m in own] if self.components else shared,
            )
            for label, own in zip(self._labels, self._members)
        }

    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        if not self.components:
            blocks, names = effect_covariances(self.fit), pd.Index(self.names)
            return {
                label: pd.DataFrame(blocks[self.terms[0].group][:, :, at], names, names, copy=True)
                for at, label in enumerate(self._labels)
            }
        design, group = self.fit.rows("random_effects_cov with variance components"), self.terms[0].group
        codes = self.fit.spec.groupings[group].components[0].codes[design.codes[group]]
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {
            label: self._conditional(own, members) for label, own, members in zip(self._labels, rows, self._members)
        }

    def _conditional(self, rows: Array, members: list[tuple[int, int, int, str]]) -> pd.DataFrame:
        design, roots = self.fit.design, term_roots(self.fit)
        z = np.array(
            [
                design.effects[at][effect, rows] * (design.codes[self.terms[at].group][rows] == level)
                for at, effect, level, _ in members
            ]
        )
        prior = np.array(
            [[roots[a[0]][a[1]] @ roots[a[0]][b[1]] if a[:3:2] == b[:3:2] else 0.0 for b in members] for a in members]
        )
        shared, names = prior @ z, [member[3] for member in members]
        marginal = self.fit.likelihood.marginal_covariance(self.fit.point.x, rows)
        return pd.DataFrame(
            prior - shared @ np.linalg.solve(marginal, shared.T),
            names,
            names,
        )
