"""What the user asked for, before any data are read."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from mixedglm._checks import one_of, suggestion
from mixedglm.covariance.levels import IndependentLevels
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.formula.columns import label_text
from mixedglm.formula.expression import Expression
from mixedglm.formula.functions import FUNCTIONS
from mixedglm.formula.headers import explain_absence
from mixedglm.formula.names import choose_names
from mixedglm.formula.parse import Bar, Side, Term, term_name
from mixedglm.formula.related.relationship import Relationship
from mixedglm.formula.residual_syntax import ResidualModel, VarianceTerm


@dataclass(frozen=True)
class Request:
    """`kind` is "lmm", "glmm" or "poisson_gamma". `sides` has the right-hand side of each linear predictor."""

    kind: str
    formula: str
    responses: tuple[Expression, ...]
    sides: dict[str, Side]
    family: str = "gaussian"
    link: str = "identity"
    weights: Expression | None = None
    offset: Expression | None = None
    exposure: Expression | None = None
    correlation: Bar | None = None
    variance_by: Term | None = None
    missing: str = "drop"
    # Whether the model came through `mixedlm`, and so labels its effects as MixedLM does.
    like_mixedlm: bool = False
    further_variance_by: tuple[Term, ...] = ()
    variance_functions: tuple[VarianceTerm, ...] = ()
    # Those of an ordinal or a multinomial response, in order. They alone are filled in from the data.
    categories: tuple[Any, ...] = ()
    # K, for each grouping factor whose levels are related.
    cov: dict[str, Relationship] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of("missing", self.missing, ("drop", "raise", "none"))

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The responses of a multivariate model; empty for any other."""
        several = self.kind == "lmm" and len(self.responses) > 1
        return tuple(response.label for response in self.responses) if several else ()

    def outcomes_of(self, predictor: str) -> tuple[str, ...]:
        """What has its own coefficients in a part: each response, category but the baseline, or threshold."""
        labels = list(map(label_text, self.categories))
        if predictor == THRESHOLDS.name:
            return tuple(f"{low}|{high}" for low, high in pairwise(labels))
        return tuple(labels[1:]) if self.family == "multinomial" else self.outcomes

    @property
    def response_name(self) -> str:
        labels = [response.label for response in self.responses]
        return labels[0] if len(labels) == 1 else f"cbind({', '.join(labels)})"

    @property
    def residual(self) -> ResidualModel:
        factors = (self.variance_by, *self.further_variance_by) if self.variance_by else ()
        return ResidualModel(self.correlation, factors, self.variance_functions)

    def with_residual(self, residual: ResidualModel) -> "Request":
        correlation, factors, functions = residual
        first, further = factors[0] if factors else None, factors[1:]
        return replace(
            self, correlation=correlation, variance_by=first, further_variance_by=further, variance_functions=functions
        )

    @property
    def residual_text(self) -> str:
        return self.residual.text(term_name)

    @property
    def variance_follows_mean(self) -> bool:
        return any(term.covariate is None for term in self.variance_functions)

    def levels_of(self, group: str) -> IndependentLevels:
        return self.cov[group]._levels if group in self.cov else IndependentLevels()

    def predictors(self, members: bool = True) -> Iterator[Expression]:
        """Every expression but the responses."""
        for side in self.sides.values():
            yield from side.expressions(members)
        yield from (argument for argument in (self.weights, self.offset, self.exposure) if argument)
        yield from Side((*self.residual.terms(), self.correlation.group if self.correlation else ())).expressions()


def variables(expressions: Iterable[Expression], columns: Collection[str]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.variables(columns)))


def per_row_arguments(**arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """An expression for each argument that is given, and the arrays among them under names of their own."""
    given = {name: value for name, value in arguments.items() if value is not None}
    expressions = {name: Expression.column(v if isinstance(v, str) else f"({name})") for name, v in given.items()}
    return expressions, {f"({name})": value for name, value in given.items() if not isinstance(value, str)}


def capture_context(request: Request, columns: Collection[str], rows: int | None, environment: Any) -> dict[str, Any]:
    """The caller's functions and constants that the formula names. `environment` is a mapping or a frame depth."""
    programs = {e.label: e.program(columns) for e in (*request.responses, *request.predictors()) if e.code is not None}
    called = {name for program in programs.values() for name in program.called}
    operands = {name for program in programs.values() for name in program.operands}
    context = choose_names(called, operands, environment)
    for label, program in programs.items():
        for name in (*program.called, *program.operands):
            if name not in context:
                advice = explain_absence(name, columns) if name in operands else suggestion(name, FUNCTIONS)
                raise ValueError(f"{name!r} in {label!r} is neither a column nor a known function.{advice}")
            if isinstance(shape := getattr(context[name], "shape", None), tuple) and shape[:1] == (rows,):
                raise ValueError(f"There is no column {name!r} in the data. Add that variable to the data as a column.")
    return context
