"""The likelihood of an ordinal or a multinomial model, in which one block of coefficients feeds several predictors."""

import numpy as np

from mixedglm import _limits
from mixedglm._columns import combined, extremes
from mixedglm._types import Array
from mixedglm.engine.laplace.deletion import working_rows
from mixedglm.engine.laplace.objective import Laplace, LinearPredictor
from mixedglm.engine.linalg.conditioning import find_basis
from mixedglm.engine.optimize.layout import Coefficients, Layout, ShiftedLayout
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.random import RandomDesign
from mixedglm.families.categorical import Categorical, CategoryObservation
from mixedglm.families.links import LINKS
from mixedglm.families.ordinal import LOWER, UPPER
from mixedglm.families.predictors import THRESHOLDS, copy_of, key
from mixedglm.fitting.generalized import GeneralizedLikelihood, family_of
from mixedglm.fitting.identify import check_identified
from mixedglm.fitting.likelihood import Hat, Sandwich
from mixedglm.fitting.random_terms import RandomTerms
from mixedglm.fitting.settings import Settings
from mixedglm.formula.categories import codes_of
from mixedglm.formula.design import Design

Predictors = dict[str, LinearPredictor]


class CategoricalLikelihood(GeneralizedLikelihood):
    def __init__(self, design: Design, settings: Settings) -> None:
        self.design, self.settings = design, settings
        family, codes = family_of(design.request), codes_of(design)
        assert isinstance(family, Categorical)
        self.random = RandomTerms.of(design, {})
        plain_structures, self.random = self.random.structures, self.random.separated(settings.constraints)
        is_ordinal = THRESHOLDS.name in design.spec.parts
        self.layout, linear = self._thresholds(codes) if is_ordinal else self._logits(codes)
        random = RandomDesign(self.random.terms, design.size)
        self.laplace = Laplace(self.layout, CategoryObservation(family, codes, design.weights), linear, random)
        if random.terms:
            names = random.predictors
            gram = random.gram({key(a, b): np.full(design.size, float(a == b)) for a in names for b in names})
            check_identified(design.spec, plain_structures, random.arrangement, gram, None, random)
        self.subspace, self._free_beta = settings.constraints.subspace(self.layout), None
        self._choose_objective()

    def _logits(self, codes: Array) -> tuple[Layout, Predictors]:
        """Each is measured from the log odds of the categories' counts."""
        design, part = self.design, self.design.spec.parts["mean"]
        basis, counts = part.own_basis.matrix, np.bincount(codes, design.weights)
        columns, size = basis.T @ np.asarray(design.columns["mean"]), len(basis)
        first = np.outer(np.log(counts[1:] / counts[0]), columns.mean(1))
        block = Coefficients(part.names, "mean", part.basis.matrix, (first @ basis.T).ravel())
        linear = {
            copy_of("mean", at): LinearPredictor(columns, own @ columns, "mean", slice(at * size, (at + 1) * size))
            for at, own in enumerate(first)
        }
        return Layout({"mean": block, **self.random.blocks}), linear

    def _first_thresholds(self, codes: Array) -> Array:
        """From the categories' shares, and stretched to pass through any that are held."""
        design, part = self.design, self.design.spec.parts[THRESHOLDS.name]
        shares = np.cumsum(np.bincount(codes, design.weights))
        first = LINKS[design.request.link](shares[:-1] / shares[-1]) + np.mean(design.offsets.get("mean", 0.0))
        held = np.array(
            [
                self.settings.constraints.values.get(name, np.nan)
                for name in part.names[:: len(part.names) // len(first)]
            ]
        )
        if not (is_held := ~np.isnan(held)).any():
            return first
        if np.any(np.diff(held[is_held]) <= 0):
            raise ValueError("The thresholds in fixed must rise from each to the next.")
        return first + np.interp(first, first[is_held], (held - first)[is_held])

    def _thresholds(self, codes: Array) -> tuple[Layout, Predictors]:
        """The thresholds take the part of the intercept, so the mean's columns are centred on theirs."""
        design, parts = self.design, self.design.spec.parts
        part, first = parts[THRESHOLDS.name], self._first_thresholds(codes)
        _limits.check_memory("The thresholds' columns", 5.0 * len(part.names) * design.size, "Merge categories.")
        basis, x = part.own_basis.matrix, np.asarray(design.columns["mean"])
        columns = basis.T @ np.asarray(design.columns[THRESHOLDS.name])
        # A held threshold needs a coordinate to itself.
        centres = x @ columns.T / design.size * (not self.settings.constraints.holds(part.names).any())
        x = x - centres @ columns
        own = find_basis(x)
        if own.null.shape[1]:
            raise ValueError("A column of the fixed effects is collinear with the thresholds in these rows.")
        blocks = {"mean": Coefficients(parts["mean"].names, "mean", own.matrix)}
        linear = {"mean": LinearPredictor(own.matrix.T @ x, design.offsets.get("mean", np.zeros(design.size)))}
        if "disp" in parts:
            scale = find_basis(design.columns["disp"]).matrix
            blocks["disp"] = Coefficients(parts["disp"].names, "disp", scale)
            linear["disp"] = LinearPredictor(scale.T @ np.asarray(design.columns["disp"]), design.offsets.get("disp"))
        shift = np.outer(first, np.eye(len(basis))[0]).ravel()
        blocks[THRESHOLDS.name] = Coefficients(part.names, THRESHOLDS.name, part.basis.matrix, shift)
        for name, cut in ((LOWER, codes - 1), (UPPER, codes)):
            picked = (cut == np.arange(len(first))[:, None, None]) * columns
            linear[name] = LinearPredictor(
                picked.reshape(len(shift), -1), first.take(cut, mode="clip"), THRESHOLDS.name
            )
        rates = np.tile(basis @ centres.T @ own.matrix, (len(first), 1))
        return ShiftedLayout({**blocks, **self.random.blocks}, THRESHOLDS.name, "mean", rates), linear

    def extremes(self, predictor: str, weights: Array) -> Array:
        linear = self.laplace.linear
        conditioned = np.linalg.solve(self.layout.blocks[predictor].jacobian(np.empty(0)), weights)
        ends = [
            extremes(combined(conditioned[own.part].T, np.asarray(own.columns)))
            for name, own in linear.items()
            if (own.block or name) == predictor
        ]
        return np.array([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))])

    def coefficient_curvature(self, point: Point) -> Array:
        """The mean's block lets the thresholds follow it, as an intercept would."""
        curvature = point.curvature().copy()
        if own := self.layout.slices.get(THRESHOLDS.name):
            mean = self.layout.slices["mean"]
            if np.isfinite(curvature).all():
                curvature[mean, mean] -= (
                    curvature[mean, own] @ np.linalg.pinv(curvature[own, own], hermitian=True) @ curvature[own, mean]
                )
        return curvature

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        return Sandwich(covariance)

    def hat(self, point: Point) -> Hat:
        return self._latent_hat(point) if THRESHOLDS.name in self.design.spec.parts else self._logit_hat(point)

    def _latent_hat(self, point: Point) -> Hat:
        """Of the working model for the latent mean, in which the thresholds move together as an intercept."""
        found, part = self.at_mode(point), self.design.spec.parts[THRESHOLDS.name]
        weights = np.maximum(-found.mode.derivative("mean", "mean"), 0)
        nominal = part.own_basis.matrix.T @ np.asarray(self.design.columns[THRESHOLDS.name])
        columns, size = np.asarray(self.laplace.linear["mean"].columns), len(nominal)
        adjusted, variances = working_rows(found, np.vstack([nominal, columns]), weights)
        solved = np.linalg.pinv(adjusted[:size] * weights @ nominal.T, hermitian=True) @ adjusted[:size]
        shares, variances = columns @ (solved * weights).T, variances + np.sum(solved * adjusted[:size], axis=0)
        rest = adjusted[size:] - shares @ adjusted[:size]
        return self._working_hat(point.x, columns - shares @ nominal, weights, rest, variances)

    def _logit_hat(self, point: Point) -> Hat:
        """A row's leverage is the trace of its block of the hat matrix, over the number of logits.

        Its columns, being several, are left zero.
        """
        found, linear, rows = self.at_mode(point), self.laplace.linear, self.design.size
        size, random = sum(parameter.is_coefficient for parameter in self.layout.parameters), found.random
        covariance = np.linalg.pinv(self.as_searched(found.curvature(), point.x)[:size, :size], hermitian=True)
        if self.subspace is not None:
            covariance = self.subspace.projector[:size, :size] @ covariance @ self.subspace.projector[:size, :size]
        falls = random.times(found.mode_derivatives(list(self.design.spec.parts))) if random.terms else {}
        variances = random.leverage(found.mode.factor.covariance) if random.terms else {}
        columns = {name: np.zeros((size, rows)) - falls.get(name, 0.0) for name in linear}
        for name, own in linear.items():
            columns[name][own.coordinates(self.layout, name)] += np.asarray(own.columns)
        leverage = -sum((found.mode.derivative(*pair) * own for pair, own in variances.items()), np.zeros(rows))
        for name in linear:
            weighted = sum(found.mode.derivative(name, other) * columns[other] for other in linear)
            leverage -= np.sum(covariance @ columns[name] * weighted, axis=0)
        fixed = self.layout.slices["mean"]
        zeros = np.zeros((fixed.stop, rows))
        return Hat(leverage / len(linear), np.ones(rows), zeros, zeros, covariance[fixed, fixed])
