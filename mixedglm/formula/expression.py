"""One variable of a formula: a column, or Python code over columns whose learnt state is kept for prediction."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from mixedglm._checks import suggestion
from mixedglm._limits import LimitError
from mixedglm.formula.columns import Column, Labels, as_series, refuse_text
from mixedglm.formula.functions import FUNCTIONS, LABEL_FUNCTIONS, STATEFUL

_WORD = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)|(\^)""")
_PYTHON_WORDS = frozenset({"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"})
_QUOTED = re.compile(r"_quoted_([0-9a-f]*)_([tn])")


@dataclass(frozen=True)
class Expression:
    """`code` is None for a bare column, whose name is the label."""

    label: str
    code: str | None = None

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name)

    def variables(self, columns: Collection[str]) -> tuple[str, ...]:
        """The columns that this reads."""
        return (self.label,) if self.code is None else self._program(columns).variables

    def free_names(self, columns: Collection[str]) -> tuple[str, ...]:
        """Names that are not columns: functions, modules and constants."""
        return () if self.code is None else self._program(columns).free

    def is_plainly_rowwise(self, columns: Collection[str]) -> bool:
        return self.code is None or self._program(columns).plain

    def _program(self, columns: Collection[str]) -> "_Program":
        assert self.code is not None
        return _compile(self.code, frozenset(name for name in _candidates(self.code) if name in columns))

    def evaluate(self, table: Mapping[str, Column], caller: "Caller", context: Mapping[str, Any]) -> Any:
        """The value on `table`. Transforms fill the caller's state if it is empty, and otherwise reuse it."""
        if self.code is None:
            return table[self.label]
        program = self._program(table)
        scope: dict[str, Any] = {"__builtins__": {}, "_call": caller, "_table": table, "_series": as_series}
        for name in program.free:
            if name not in context and name not in FUNCTIONS:
                raise ValueError(
                    f"{name!r} in {self.label!r} is neither a column nor a known function."
                    + suggestion(name, [*table, *FUNCTIONS])
                )
        scope["_names"] = {**FUNCTIONS, **context}
        try:
            with np.errstate(all="ignore"):
                return eval(program.code, scope)
        except LimitError:
            raise
        except Exception as error:
            for name in program.variables:
                if isinstance(column := table[name], Labels) and isinstance(error, TypeError):
                    refuse_text(name, column, f"{self.label!r}")
            raise ValueError(f"Cannot evaluate {self.label!r}: {type(error).__name__}: {error}") from error


def parse_expression(source: str) -> Expression:
    return _from_tree(_parse(source), "^" in source)


def call_arguments(source: str, function: str) -> tuple[Expression, ...] | None:
    """The arguments of `source` if it is a call of `function`."""
    tree = _parse(source)
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == function):
        return None
    if tree.keywords or not tree.args:
        raise ValueError(f"{source!r} takes one or more columns, without keywords.")
    return tuple(_from_tree(argument, "^" in source) for argument in tree.args)


def _parse(source: str) -> ast.expr:
    """Parse as Python, with `^` as a power and with names that Python would refuse or alter put in quotes."""

    def rewrite(match: re.Match[str], spared: frozenset[str]) -> str:
        text, ticked, word, caret = match.groups()
        if text or caret:
            return text or "**"
        awkward = ticked is not None or (
            word not in spared
            and (not word.isascii() or any(keyword.iskeyword(p) or not p.isidentifier() for p in word.split(".")))
        )
        name = word if ticked is None else ticked
        return f"_quoted_{name.encode(errors='replace').hex()}_{'n' if ticked is None else 't'}" if awkward else word

    for spared in (_PYTHON_WORDS | {"lambda"}, _PYTHON_WORDS, frozenset({"True", "False", "None"})):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                code = _WORD.sub(lambda match, spared=spared: rewrite(match, spared), source.strip())  # type: ignore[misc]
                return ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue
    raise ValueError(f"{source!r} is not a valid expression.")


def _plain_name(identifier: str) -> str:
    match = _QUOTED.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def _from_tree(tree: ast.expr, caret: bool) -> Expression:
    if isinstance(tree, ast.Name):
        return Expression.column(_plain_name(tree.id))
    try:
        code = ast.unparse(tree)
    except RecursionError:
        raise LimitError("An expression in the formula is nested too deeply. Compute the column first.") from None
    label = _QUOTED.sub(lambda m: ("`{}`" if m[2] == "t" else "{}").format(_plain_name(m[0])), code)
    return Expression(label.replace(" ** ", " ^ ") if caret else label, code)


def _dotted(node: ast.AST) -> str | None:
    """The name that `node` would have as a column: `x`, `air.temp` or `Q("a b")`."""
    if isinstance(node, ast.Name):
        return _plain_name(node.id)
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)) is not None:
        return f"{stem}.{node.attr}"
    if isinstance(node, ast.Call) and _dotted(node.func) == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


@lru_cache(maxsize=1024)
def _candidates(code: str) -> frozenset[str]:
    return frozenset(name for node in ast.walk(ast.parse(code, mode="eval")) if (name := _dotted(node)) is not None)


@dataclass(frozen=True)
class _Program:
    code: CodeType
    variables: tuple[str, ...]
    free: tuple[str, ...]
    plain: bool


class _Binder(ast.NodeTransformer):
    """Point each name at a column or a function, by its position, and route calls through `Caller`."""

    def __init__(self, columns: frozenset[str], local: set[str]) -> None:
        self.columns, self.local = columns, local
        self.variables: list[str] = []
        self.free: list[str] = []
        self.calls = 0
        self.plain = True

    def column(self, name: str, raw: bool = False) -> ast.expr:
        self.variables.append(name)
        return ast.parse(f"_table[{name!r}]" if raw else f"_series(_table[{name!r}])", mode="eval").body

    def lookup(self, name: str) -> ast.expr:
        self.free.append(name)
        return ast.parse(f"_names[{name!r}]", mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        name = _plain_name(node.id)
        return self.column(name) if name in self.columns else self.lookup(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name is not None and name in self.columns:
            return self.column(name)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return ast.Attribute(self.lookup(node.value.id), node.attr, ast.Load())
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.plain = False
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        # In floating point a tower of powers overflows at once; in integers it would run for hours.
        if isinstance(node.op, ast.Pow) and isinstance(node.left, ast.Constant | ast.BinOp | ast.UnaryOp):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (quoted := _dotted(node)) is not None:
            return self.column(quoted)
        function, before = _dotted(node.func), len(self.variables)
        self.plain &= function in FUNCTIONS
        first = _dotted(node.args[0]) if node.args and function in LABEL_FUNCTIONS else None
        callee = self.lookup(function) if function and isinstance(node.func, ast.Name) else self.visit(node.func)
        arguments = [
            self.column(first, raw=True) if at == 0 and first and first in self.columns else self.visit(argument)
            for at, argument in enumerate(node.args)
        ]
        keywords = [self.visit(word) for word in node.keywords]
        self.calls += 1
        reads_rows = len(self.variables) > before and not self.local
        key = ast.Constant(str(self.calls) if reads_rows else None)
        return ast.Call(ast.Name("_call", ast.Load()), [key, callee, *arguments], keywords)


@lru_cache(maxsize=1024)
def _compile(code: str, columns: frozenset[str]) -> _Program:
    tree = ast.parse(code, mode="eval")
    local = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    binder = _Binder(columns, local)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compiled = compile(ast.fix_missing_locations(binder.visit(tree)), "<formula>", "eval")
    except (SyntaxError, RecursionError) as error:
        raise ValueError(f"{code!r} is not a valid expression: {error}") from None
    return _Program(compiled, tuple(dict.fromkeys(binder.variables)), tuple(dict.fromkeys(binder.free)), binder.plain)


class Caller:
    """Gives each stateful transform its own state, and freezes summaries such as `x.mean()` at their fitted value."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __call__(self, key: str | None, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if key is None:
            return function(*args, **kwargs)
        if any(function is transform for transform in STATEFUL.values()):
            return function(*args, _state=self.state.setdefault(key, {}), **kwargs)
        if key in self.state:
            return self.state[key]
        value = function(*args, **kwargs)
        if isinstance(value, np.number | int | float):
            self.state[key] = float(value)
        return value
