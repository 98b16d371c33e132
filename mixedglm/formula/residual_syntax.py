"""The text of `residual=` to a correlation and variance functions."""

from typing import Any

from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.formula.parse import Bar, Term, bars_of, has_special, require_text, terms_of, without_intercept
from mixedglm.formula.tokens import PLUS, Bracket, has_bar, read_tree, scan, split_call


def parse_residual(text: Any) -> tuple[Bar | None, Term | None]:
    """The correlation of `residual=`, as a bar term, and the factor that its `diag` names."""
    text = " + ".join(map(str, text)) if isinstance(text, list | tuple) else text
    require_text(text, "residual")
    usage = (
        f"residual={text!r} must be one of cs(1|g), ar1(t|g), car1(t|g) and us(t|g), or diag(f), or one '+' diag(f)."
    )
    tokens = scan(text.strip().removeprefix("~"))
    calls, operators = tokens[::2], tokens[1::2]
    if operators != [PLUS] * (len(calls) - 1) or not calls:
        raise ValueError(usage)
    bars: list[Bar] = []
    factors: list[Term] = []
    for function, inside in map(split_call, calls):
        if function != "diag" and function not in CORRELATIONS:
            raise ValueError(usage)
        nodes = read_tree(scan(inside), text)
        if has_special(nodes):
            raise ValueError(usage)
        if function in CORRELATIONS and has_bar(nodes):
            bars += _innermost(bars_of(Bracket(nodes, function), text))
        elif function == "diag" and not has_bar(nodes) and (terms := without_intercept(terms_of(nodes, text))):
            factors += terms
        else:
            raise ValueError(usage)
    if len(bars) > 1 or len(factors) > 1 or not all(map(_has_right_time, bars)):
        raise ValueError(usage)
    return (bars[0] if bars else None), (factors[0] if factors else None)


def _innermost(bars: list[Bar]) -> list[Bar]:
    """Among residuals, a nested a/b stands for its innermost groups."""
    is_nested = all(set(bar.group) <= set(bars[-1].group) for bar in bars)
    return bars[-1:] if is_nested else bars


def _has_right_time(bar: Bar) -> bool:
    """Whether a residual correlation names one variable as its time, or none if it takes none."""
    sizes = [len(term) for term in without_intercept(bar.terms)]
    return sizes == ([] if CORRELATIONS[bar.structure].time == "none" else [1])
