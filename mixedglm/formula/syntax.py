"""The Python code in a formula, such as `log(air.temp)` or `I(t^2)`, read into an `Expression`."""

import ast
import keyword
import re
from dataclasses import dataclass
from functools import partial

from mixedglm._limits import LimitError
from mixedglm.formula.expression import Expression
from mixedglm.formula.program import QUOTED, plain_name, quoted_name

_WORD = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
    r"|`(?P<ticked>[^`]*)`"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)"
    r"|(?P<caret>\^)"
)
_ESCAPE = re.compile(r"""\\([\n\\'"abfnrtv0-7xNuU])?""")
_CONSTANTS = frozenset({"True", "False", "None"})
_OPERATORS = frozenset({"and", "or", "not", "in", "is", "if", "else", "for"})
# The keywords that keep their meaning, in turn until the code parses. Any other is the name of a column.
_READINGS = (_CONSTANTS | _OPERATORS | {"lambda"}, _CONSTANTS | _OPERATORS, _CONSTANTS)


@dataclass(frozen=True)
class Code:
    """Parsed code. `has_caret` says that its labels write a power as `^`."""

    source: str
    tree: ast.expr
    has_caret: bool

    @classmethod
    def parse(cls, source: str) -> "Code":
        """Parse as Python, with `^` as a power and with names that Python would refuse or alter put in quotes."""
        for keywords in _READINGS:
            try:
                python = _WORD.sub(partial(_as_python, keywords), source.strip())
                return cls(source, ast.parse(python, mode="eval").body, "^" in source)
            except (SyntaxError, ValueError, RecursionError, MemoryError):
                continue
        raise ValueError(f"{source!r} is not a valid expression.")

    def expression(self) -> Expression:
        return self._expression(self.tree)

    def arguments_of(self, function: str) -> tuple[Expression, ...] | None:
        """The arguments if this is a call of `function`, and otherwise None."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == function):
            return None
        if tree.keywords or not tree.args:
            raise ValueError(f"{self.source!r} takes one or more columns, without keywords.")
        return tuple(map(self._expression, tree.args))

    def is_calculation(self) -> bool:
        """Whether it computes one value from columns and cannot be read as a list of terms, as `a + b` can."""
        tree = self.tree
        if not isinstance(tree, ast.BinOp):
            return isinstance(tree, ast.UnaryOp | ast.Compare | ast.Name | ast.Call)
        named = [_has_name(tree.left), _has_name(tree.right)]
        if isinstance(tree.op, ast.BitOr) or (isinstance(tree.op, ast.Add) and all(named)):
            return False
        return any(named)

    def _expression(self, tree: ast.expr) -> Expression:
        if isinstance(tree, ast.Name):
            return Expression.column(plain_name(tree.id))
        try:
            code = ast.unparse(tree)
        except RecursionError:
            raise LimitError("An expression in the formula is nested too deeply. Compute the column first.") from None
        label = QUOTED.sub(_as_written, code)
        return Expression(label.replace(" ** ", " ^ ") if self.has_caret else label, code)


def parse_expression(source: str) -> Expression:
    return Code.parse(source).expression()


def _as_python(keywords: frozenset[str], word: re.Match[str]) -> str:
    """One match of `_WORD`, as Python must be given it."""
    if word["caret"]:
        return "**"
    if word["string"]:
        # Python keeps an unknown escape, as in a regular expression, but warns of it.
        is_raw = word.string[: word.start()].endswith(("r", "R"))
        return word[0] if is_raw else _ESCAPE.sub(lambda escape: escape[0] if escape[1] else "\\\\", word[0])
    if word["ticked"] is not None:
        return quoted_name(word["ticked"], ticked=True)
    name = word["name"]
    is_plain = name.isascii() and all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if is_plain or name in keywords else quoted_name(name, ticked=False)


def _as_written(quoted: re.Match[str]) -> str:
    name = plain_name(quoted[0])
    return f"`{name}`" if quoted[2] == "t" else name


def _has_name(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.Name) for node in ast.walk(tree))
