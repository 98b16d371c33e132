"""Terms to columns, with formulaic's names, contrasts and rules for full rank."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.formula import columns as cols
from mixedglm.formula.expression import Caller, Expression
from mixedglm.formula.functions import Categorical, NamedColumns
from mixedglm.formula.misreadings import check_labels, warn_of_text_dates, warn_of_text_numbers
from mixedglm.formula.parse import Term, term_name
from mixedglm.formula.rowwise import is_rowwise
from mixedglm.formula.table import Table

# A product of factors, each with whether it is coded by contrasts (True) or in full.
Product = tuple[tuple[str, bool], ...]


@dataclass
class Factor:
    """A variable as the fit saw it. `levels` is None for numbers; `contrast` is None for treatment coding."""

    expression: Expression
    state: dict[str, Any] = field(default_factory=dict)
    levels: Array | None = None
    fields: tuple[str, ...] | None = None
    contrast: Array | None = None
    rowwise: bool = True
    # A boolean is one column of 0 and 1, which term tests and marginal means treat as a factor.
    is_boolean: bool = False
    # Whether `contrast` has a column for each level, and so also serves where a factor is coded in full.
    full_contrast: bool = False

    def has_contrast(self, reduced: bool) -> bool:
        """Whether `contrast` gives the columns."""
        if self.contrast is None:
            return False
        return reduced or (self.full_contrast and self.contrast.shape[0] == self.contrast.shape[1])

    def width(self, reduced: bool) -> int:
        """The number of columns. `reduced` means coded by contrasts, and not with a column for each level."""
        if self.levels is not None and not self.has_contrast(reduced):
            return len(self.levels) - 1 if reduced else len(self.levels)
        return 1 if self.fields is None else len(self.fields)

    def names(self, reduced: bool) -> list[str]:
        label = self.expression.label
        if self.levels is not None and not self.has_contrast(reduced):
            levels = cols.level_names(self.levels)
            if reduced:
                return [f"{label}[T.{level}]" for level in levels[1:]]
            return [f"{label}[{level}]" for level in levels]
        return [label] if self.fields is None else [f"{label}[{name}]" for name in self.fields]

    def encode(self, value: Array, reduced: bool) -> Array:
        """Columns from numbers, or from codes into `levels`."""
        if self.levels is None:
            return value
        if self.contrast is not None and self.has_contrast(reduced):
            return self.contrast.T[:, value]
        first = 1 if reduced else 0
        return value == np.arange(first, len(self.levels))[:, None]


class Evaluator:
    """Evaluates each variable once on a table. A variable not yet in `factors` is learnt and added to it.

    With `relearn`, those that are in it have only the state of their transforms, and the rest is learnt.
    """

    def __init__(
        self, table: Table, factors: dict[str, Factor], context: Mapping[str, Any], relearn: bool = False
    ) -> None:
        self.table = table
        self.factors = factors
        self.context = context
        self._raw: dict[str, Any] = {}
        self._values: dict[str, Array] = {}
        self._new = set(factors) if relearn else set()
        # The factors to which this evaluator gave a matrix of contrasts that the user wrote.
        self.custom: set[str] = set()

    def raw(self, expression: Expression) -> Any:
        """A column, a `NamedColumns` or a `Categorical` over a column, checked for length and for gaps."""
        label = expression.label
        if label not in self._raw:
            if label not in self.factors:
                self.factors[label] = Factor(expression)
                self._new.add(label)
            factor = self.factors[label]
            if not factor.rowwise:
                raise ValueError(f"{label!r} depends on other rows, so it has no value for new data. Make it a column.")
            value = expression.evaluate(self.table, Caller(factor.state), self.context)
            self._raw[label] = value if expression.code is None else self._checked(value, label)
            if label in self._new and not expression.is_plainly_rowwise(self.table.columns, self.context):
                factor.rowwise = self._is_rowwise(factor)
        return self._raw[label]

    def hold(self, values: Mapping[str, Any]) -> None:
        """Take these values for some expressions, by label, instead of computing them from the table."""
        self._raw |= values

    def _checked(self, value: Any, label: str) -> Any:
        """An expression's result as a column, `NamedColumns` or `Categorical` that has a value for each row."""
        if isinstance(value, Categorical):
            return Categorical(self._checked(value.values, label), value.contrasts, value.levels)
        try:
            shape: tuple[int, ...] = (len(value),) if isinstance(value, cols.Labels) else np.shape(value)
        except ValueError:
            shape = ()
        if len(shape) == 2 and shape[0] == len(self.table) and np.asarray(value).dtype.kind in "fiub":
            names = getattr(value, "columns", range(shape[1]))
            return NamedColumns(np.asarray(value, float).T, tuple(map(str, names)))
        if isinstance(value, NamedColumns):
            return value
        if shape != (len(self.table),):
            raise ValueError(f"{label!r} must give one value for each row.")
        column, missing = cols.read_column(value, label)
        if missing is not None:
            self.refuse_rows(missing, f"{label!r} is undefined (NaN)")
        return column

    def _is_rowwise(self, factor: Factor) -> bool:
        """Whether the factor's expression gives the same values on parts of the table as on the whole."""
        expression = factor.expression
        columns = {name: self.table.columns[name] for name in expression.variables(self.table.columns)}
        table = replace(self.table, columns=columns, index=pd.RangeIndex(len(self.table)), positions=None)

        def on_rows(rows: Array) -> Any:
            return Evaluator(table.take(rows), self.factors, self.context).raw(expression)

        return not len(table) or is_rowwise(self._raw[expression.label], on_rows, list(columns.values()))

    def refuse_rows(self, mask: Array, problem: str) -> None:
        """Raise an error that counts the rows in `mask` and gives the labels of the first."""
        rows = np.flatnonzero(mask)
        raise ValueError(f"{problem} in {len(rows):,} of the rows, labelled {listing(self.table.index[rows[:3]])}.")

    def finite(self, numbers: Array, label: str) -> Array:
        """`numbers`, unless any is infinite or NaN."""
        if not np.isfinite(numbers).all():
            self.refuse_rows(~np.isfinite(np.atleast_2d(numbers)).all(0), f"{label!r} is infinite or undefined")
        return numbers

    def numbers(self, expression: Expression, role: str) -> Array:
        """One numeric column, which may still hold infinities."""
        value = self.raw(expression)
        if isinstance(value, NamedColumns | Categorical):
            raise ValueError(f"{expression.label!r} must be one column of numbers to serve as {role}.")
        return cols.as_numbers(value, expression.label, role)

    def labels(self, expression: Expression) -> cols.Labels:
        """One column taken as labels, whatever its type."""
        value = self.raw(expression)
        value = value.values if isinstance(value, Categorical) else value
        if isinstance(value, NamedColumns):
            raise ValueError(f"{expression.label!r} has several columns, so it cannot label rows.")
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            self.finite(value, expression.label)
        return cols.as_labels(value)

    def value(self, expression: Expression) -> Array:
        """A predictor: (columns, rows) of numbers, or codes into the factor's levels."""
        label = expression.label
        if label not in self._values:
            raw = self.raw(expression)
            factor = self.factors[label]
            if label in self._new and isinstance(raw, Categorical | cols.Labels):
                self._check_labels(expression, raw)
                _learn_levels(factor, self.labels(expression), raw)
                if isinstance(raw, Categorical) and _learn_contrast(factor, raw.contrasts):
                    self.custom.add(label)
            if factor.levels is not None:
                self._values[label] = self._codes(factor.levels, self.labels(expression), label)
            elif isinstance(raw, NamedColumns):
                factor.fields = raw.fields
                self._values[label] = self.finite(raw.columns, label)
            else:
                if label in self._new:
                    factor.is_boolean = raw.dtype.kind == "b"
                self._values[label] = self.finite(self.numbers(expression, "a numeric predictor"), label)[None]
        return self._values[label]

    def _check_labels(self, expression: Expression, raw: Categorical | cols.Labels) -> None:
        """Point out a factor that was misread or mistyped, by the one cause that explains most."""
        label = expression.label
        if isinstance(raw, cols.Labels) and not raw.declared and raw.levels.dtype.kind == "O":
            # Periods, and dates that an expression formats, are text on purpose.
            is_typed = label in self.table.types and self.table.types[label].kind == "text"
            if is_typed and warn_of_text_dates(label, raw.codes, raw.levels):
                return
            if warn_of_text_numbers(label, raw.codes, raw.levels):
                return
        labels = self.labels(expression)
        check_labels(label, labels.codes, labels.levels)

    @staticmethod
    def _codes(levels: Array, labels: cols.Labels, label: str) -> Array:
        """Each row's position among the fitted `levels`. An unseen level is an error."""
        if labels.levels is levels:
            return labels.codes
        position = cols.match_levels(labels.levels, levels)
        if (position < 0).any():
            raise ValueError(
                f"{label!r} has the level {listing(labels.levels[position < 0])}, "
                f"but the model knows only {listing(levels)}."
            )
        return position[labels.codes]


def _learn_levels(factor: Factor, labels: cols.Labels, raw: Categorical | cols.Labels) -> None:
    """Give the factor the levels that occur, in the order that the formula states if it states one."""
    label = factor.expression.label
    advice = "A factor with so many levels is better as a random effect."
    _limits.check(f"Levels of {label!r}", len(labels.levels), _limits.COLUMNS, advice)
    factor.levels = labels.levels
    if isinstance(raw, Categorical) and raw.levels is not None:
        try:
            order = cols.match_levels(np.array(list(raw.levels), object), labels.levels)
        except Exception as error:
            raise ValueError(f"Cannot code {label!r}: {error}") from error
        factor.levels = labels.levels[list(dict.fromkeys(order[order >= 0]))]


def _learn_contrast(factor: Factor, contrasts: Any) -> bool:
    """Returns whether the contrasts are a matrix that the user wrote."""
    if contrasts is None or factor.levels is None or len(factor.levels) < 2:
        return False
    levels = factor.levels.tolist()
    try:
        coder = contrasts() if isinstance(contrasts, type) else contrasts
        coder = coder if isinstance(coder, Contrasts) else CustomContrasts(coder)
        if isinstance(coder, CustomContrasts):
            matrix = coder.contrasts[:, None] if coder.contrasts.ndim == 1 else coder.contrasts
            if matrix.ndim != 2 or len(matrix) != len(levels):
                raise ValueError(f"the contrasts need a row for each of the levels {listing(levels)}.")
            coder = CustomContrasts(matrix, coder.contrast_names)
            factor.full_contrast = matrix.shape[1] == len(levels)
        factor.contrast = np.asarray(coder.get_coding_matrix(levels, reduced_rank=True), float)
        pattern = coder.get_factor_format(levels, reduced_rank=True)
        names = coder.get_coding_column_names(levels, reduced_rank=True)
        factor.fields = tuple(pattern.format(name="", field=name)[1:-1] for name in names)
    except Exception as error:
        raise ValueError(f"Cannot code {factor.expression.label!r}: {error}") from error
    return isinstance(coder, CustomContrasts)


@dataclass
class Matrix:
    """How to build a design matrix: for each term, the products of coded factors that it adds."""

    terms: dict[str, list[Product]]
    factors: dict[str, Factor]

    @classmethod
    def learn(cls, terms: tuple[Term, ...], evaluator: Evaluator) -> "Matrix":
        """Evaluate the terms' variables, and choose codings so that no term repeats what earlier ones span."""
        spanned: set[frozenset[str]] = set()
        products = {}
        for term in terms:
            name = term_name(term)
            _limits.check(f"Factors in {name!r}", len(term), _limits.FACTORS_IN_INTERACTION, "Use a lower order.")
            if name in products:
                raise ValueError(f"The formula has two terms called {name!r}; rename the column.")
            for expression in term:
                evaluator.value(expression)
            products[name] = _new_products([e.label for e in term], evaluator.factors, spanned)
            if not any(_width(product, evaluator.factors) for product in products[name]):
                _refuse_single_level(term, evaluator.factors)
        matrix = cls(products, evaluator.factors)
        advice = "Drop high-order interactions, or make a large factor a random effect."
        _limits.check("Columns that the formula expands to", matrix.size, _limits.COLUMNS, advice)
        for label in sorted(evaluator.custom):
            codings = [reduced for product in matrix.products for other, reduced in product if other == label]
            if codings and not any(map(matrix.factors[label].has_contrast, codings)):
                warn(
                    f"The contrasts in {label!r} are not used: without an intercept or a lower term to contrast with, "
                    "the factor has a column for each level. Add that term, or give as many contrasts as levels.",
                    DataWarning,
                )
        return matrix

    def width(self, product: Product) -> int:
        return _width(product, self.factors)

    @property
    def products(self) -> list[Product]:
        return [product for products in self.terms.values() for product in products]

    @cached_property
    def size(self) -> int:
        return sum(map(self.width, self.products))

    @cached_property
    def names(self) -> list[str]:
        """A name for each column. Within a product the first factor changes fastest."""
        names = []
        for product in self.products:
            slowest_first = [self.factors[label].names(reduced) for label, reduced in reversed(product)]
            names += [":".join(reversed(pieces)) or "Intercept" for pieces in itertools.product(*slowest_first)]
        return names

    @property
    def column_terms(self) -> list[str]:
        """For each column, the name of its term."""
        names = []
        for name, products in self.terms.items():
            names += [name] * sum(map(self.width, products))
        return names

    def build(self, evaluator: Evaluator) -> Array:
        """The matrix, as (columns, rows)."""
        rows, start = len(evaluator.table), 0
        what = f"A design matrix of {rows:,} rows and {self.size:,} columns"
        _limits.check_memory(what, 3 * rows * self.size, "Use fewer columns, or a Dask DataFrame.")
        matrix = np.empty((self.size, rows))
        for product in self.products:
            pieces = []
            for label, reduced in product:
                factor = self.factors[label]
                pieces.append(factor.encode(evaluator.value(factor.expression), reduced))
            stop = start + self.width(product)
            if len(pieces) > 1:
                with np.errstate(over="ignore"):
                    interact(reduce(interact, pieces[:-1]), pieces[-1], matrix[start:stop])
                evaluator.finite(matrix[start:stop], ":".join(label for label, _ in product))
            else:
                matrix[start:stop] = pieces[0] if pieces else 1.0
            start = stop
        return matrix


def _width(product: Product, factors: dict[str, Factor]) -> int:
    return math.prod(factors[label].width(reduced) for label, reduced in product)


def _refuse_single_level(term: Term, factors: dict[str, Factor]) -> None:
    for expression in term:
        levels = factors[expression.label].levels
        if levels is not None and len(levels) == 1:
            raise ValueError(f"The factor {expression.label!r} has only one level, {listing(levels)}.")


def interact(fast: Array, slow: Array, out: Array | None = None) -> Array:
    """Every product of a row of `fast` and a row of `slow`, with the first changing fastest."""
    target = None if out is None else out.reshape(len(slow), *fast.shape)
    return np.multiply(slow[:, None], fast[None], out=target).reshape(len(slow) * len(fast), fast.shape[1])


def _new_products(labels: list[str], factors: dict[str, Factor], spanned: set[frozenset[str]]) -> list[Product]:
    """The products that give what a term adds to the earlier ones.

    A term spans one pure contrast for each subset of its categorical factors. Those that are new are merged where
    they can be, since a product with and without a factor's contrasts equals the product with that factor in full.
    """
    choices = [(True, False) if factors[label].levels is not None else (True,) for label in labels]
    subsets = [tuple(itertools.compress(labels, keep)) for keep in itertools.product(*choices)]
    fresh = sorted((subset for subset in subsets if frozenset(subset) not in spanned), key=len)
    spanned.update(map(frozenset, fresh))
    products: list[Product] = []
    for subset in fresh:
        product = tuple((label, factors[label].levels is not None) for label in subset)
        products.append(_absorb(product, products))
    return products


def _absorb(product: Product, earlier: list[Product]) -> Product:
    """`product` merged with each of `earlier` that lacks only one of its contrasts. Those leave the list."""
    for other in earlier:
        extra = [piece for piece in product if piece not in other]
        if len(product) != len(other) + 1 or len(extra) != 1:
            continue
        lacking, is_contrast = extra[0]
        if is_contrast:
            earlier.remove(other)
            merged = tuple((label, reduced and label != lacking) for label, reduced in product)
            return _absorb(merged, earlier)
    return product
