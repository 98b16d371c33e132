"""The text of `residual=` to a correlation and a model of the variance, and back."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mixedglm import _limits
from mixedglm._checks import listing, suggestion
from mixedglm.covariance.residual import CORRELATIONS, VARIANCE_FUNCTIONS
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Bar, Term, has_special, require_text, terms_of, without_intercept
from mixedglm.formula.syntax import parse_expression
from mixedglm.formula.tokens import PLUS, read_tree, scan, split_call

_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
# What other programs call them.
_OTHER_NAMES = {"un": "us", "sp_exp": "exp", "ante": "adh", "arh1": "ar1h", "corsymm": "us", "varident": "diag"}


class VarianceTerm(NamedTuple):
    """A variance function of a `covariate`, or without one of the fitted mean."""

    function: str
    covariate: Expression | None = None
    by: Term | None = None

    @property
    def label(self) -> str:
        return self.covariate.label if self.covariate else "fitted"


class ResidualModel(NamedTuple):
    """`factors` are those of `diag`. The `title` of the correlation names the factor that its groups are nested in."""

    correlation: Bar | None = None
    factors: tuple[Term, ...] = ()
    functions: tuple[VarianceTerm, ...] = ()

    def text(self, spell: Callable[[Term], str]) -> str:
        """With each variable as `spell` writes it."""
        pieces = [correlation_text(self.correlation, spell)] if self.correlation else []
        pieces += [f"diag({spell(factor)})" for factor in self.factors]
        for function, covariate, by in self.functions:
            pieces.append(
                f"{function}({spell((covariate,)) if covariate else 'fitted'}{f', by={spell(by)}' if by else ''})"
            )
        return " + ".join(pieces)

    def terms(self) -> Iterator[Term]:
        """All that it reads, but for the correlation's groups."""
        if bar := self.correlation:
            yield from (*bar.terms, bar.by or ())
        yield from self.factors
        for _, covariate, by in self.functions:
            yield from ((covariate,) if covariate else (), by or ())


def correlation_text(bar: Bar, spell: Callable[[Term], str]) -> str:
    times = ", ".join(spell(term) for term in bar.terms if term) or "1"
    keywords = [f"{name}={value}" for name, value in bar.options] + ([f"by={spell(bar.by)}"] if bar.by else [])
    return f"{bar.structure}({', '.join([f'{times}|{spell(bar.group) if bar.group else 1}', *keywords])})"


def parse_residual(text: Any, columns: Collection[str] = ()) -> ResidualModel:
    """One of the `columns` that is called fitted is not the fitted mean."""
    text = " + ".join(map(str, text)) if isinstance(text, list | tuple) else text
    require_text(text, "residual")
    tokens = scan(text.strip().removeprefix("~"))
    calls = [split_call(token) for token in tokens[::2]]
    names = list(dict.fromkeys([*CORRELATIONS, "diag", *VARIANCE_FUNCTIONS]))
    if tokens[1::2] != [PLUS] * (len(calls) - 1) or not calls or any(name not in names for name, _ in calls):
        unknown = next((name.lower() for name, _ in calls if name not in names), "")
        raise ValueError(
            f"Each part of residual={text!r} must be one of {', '.join(names)}, as in 'ar1(t|g) + diag(arm)'."
            f"{suggestion(_OTHER_NAMES.get(unknown, unknown), names)}"
        )
    bars, factors, functions = [], [], []
    for name, inside in calls:
        call = _Call(name, inside)
        if name == "diag":
            factors.append(call.factor())
        elif name in CORRELATIONS and not (name in VARIANCE_FUNCTIONS and call.is_of_one_variable):
            bars.append(call.correlation())
        else:
            functions.append(call.variance_function(columns))
    if len(bars) > 1:
        raise ValueError(f"residual={text!r} has {len(bars)} correlations, and only one is allowed.")
    return ResidualModel(bars[0] if bars else None, tuple(factors), tuple(functions))


def _split(text: str, separator: str) -> list[str]:
    """At the separators that are in no brackets or quotes."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        parts += [""] if piece == separator and not depth else [parts.pop() + piece]
    return [part.strip() for part in parts]


class _Call:
    """`name(variables|group, keywords)`, in which the group and the keywords may be absent."""

    def __init__(self, name: str, inside: str) -> None:
        self.name, self.text = name, f"{name}({inside})"
        arguments = _split(inside, ",")
        matches = [_KEYWORD.fullmatch(argument) for argument in arguments]
        self.keywords = {match[1]: match[2].strip() for match in matches if match}
        if len(self.keywords) < sum(map(bool, matches)):
            raise ValueError(f"{self.text} has a keyword twice.")
        variables, *groups = _split(", ".join(own for own, match in zip(arguments, matches) if not match), "|")
        self.variables, self.group = _split(variables, ","), "|".join(groups) if groups else None

    @property
    def is_of_one_variable(self) -> bool:
        return self.group is None and len(self.variables) == 1 and "nugget" not in self.keywords

    def _terms(self, text: str) -> list[Term]:
        nodes = read_tree(scan(text), self.text) if text and len(_split(text, ",") + _split(text, "|")) == 2 else ()
        if not nodes or has_special(nodes):
            raise ValueError(f"Cannot read {text!r} in {self.text}, where residual= needs a column.")
        return without_intercept(terms_of(nodes, self.text))

    def _one_term(self, text: str) -> Term:
        if len(terms := self._terms(text)) != 1:
            raise ValueError(f"In {self.text}, {text!r} must be one factor, or an interaction such as a:b.")
        return terms[0]

    def _by(self, others: Collection[str] = ()) -> Term | None:
        """The keyword `by`. Any that is not among the `others` is refused."""
        if unknown := [name for name in self.keywords if name not in ("by", *others)]:
            raise ValueError(f"{self.text} has no keyword {unknown[0]!r}. It takes {listing([*others, 'by'])}.")
        return self._one_term(self.keywords["by"]) if "by" in self.keywords else None

    def factor(self) -> Term:
        if not self.is_of_one_variable:
            raise ValueError(f"{self.text} takes one factor and no bar, as in diag(arm) or diag(arm:visit).")
        return tuple(dict.fromkeys((*(self._by() or ()), *self._one_term(self.variables[0]))))

    def variance_function(self, columns: Collection[str]) -> VarianceTerm:
        if self.group is not None or len(self.variables) != 1 or not self.variables[0]:
            raise ValueError(
                f"{self.text} takes one covariate and no bar, as in {self.name}(v) or {self.name}(v, by=arm)."
            )
        if self.variables[0] == "fitted" and "fitted" not in columns:
            return VarianceTerm(self.name, None, self._by())
        return VarianceTerm(
            self.name, parse_expression(self.variables[0].removeprefix("{").removesuffix("}")), self._by()
        )

    def _options(self, defaults: Mapping[str, int]) -> tuple[tuple[str, float], ...]:
        """Those that differ from their defaults."""
        options: dict[str, int] = {}
        for name, default in defaults.items():
            given = self.keywords.get(name, str(default))
            if given not in _TRUTH if isinstance(default, bool) else not given.isdecimal():
                kind = "True or False" if isinstance(default, bool) else "a whole number"
                raise ValueError(f"In {self.text}, {name} must be {kind}, not {given!r}.")
            options[name] = _TRUTH[given] if given in _TRUTH else int(given)
            _limits.check(f"{name} in {self.text}", options[name], _limits.ARMA_ORDER, "Lower it.")
        if self.name == "arma" and not any(options.values()):
            raise ValueError(f"{self.text} needs an order, as in arma(t|g, p=1, q=1).")
        return tuple((name, value) for name, value in options.items() if value != defaults[name])

    def correlation(self) -> Bar:
        kind = CORRELATIONS[self.name]
        times = [term for variable in self.variables for term in self._terms(variable)]
        counts = range(1, len(times) + 1) if kind.time == "place" else (0, 1) if kind.time == "none" else (1,)
        if len(times) not in counts or any(len(term) > 1 for term in times) or (kind.is_heterogeneous and not times):
            what, example = ("coordinates", "x, y") if kind.time == "place" else ("one time", "visit")
            raise ValueError(f"{self.text} needs {what} before the bar, as in {self.name}({example}|g).")
        groups = [] if self.group is None else self._terms(self.group)
        if not groups and not kind.spans_all_rows:
            raise ValueError(f"{self.text} needs a grouping factor, as in {self.name}(visit|subject).")
        if not all(set(group) <= set(groups[-1]) for group in groups):
            raise ValueError(f"{self.text} needs one grouping factor, or nested ones such as a/b.")
        bar = Bar(((), *times), groups[-1] if groups else (), self.name, by=self._by(kind.keywords))
        # A nested a/b stands for its innermost groups.
        outer = ":".join(factor.label for factor in groups[-2]) if len(groups) > 1 else None
        return replace(bar, title=outer, options=self._options(kind.keywords))
