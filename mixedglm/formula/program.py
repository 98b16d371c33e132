"""An expression's Python code, compiled with each name bound to a column or looked up among the functions."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

from mixedglm.formula.arithmetic import OPERATORS
from mixedglm.formula.functions import LABEL_FUNCTIONS

QUOTED = re.compile(r"_quoted_([0-9a-f]*)_([tn])")
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ATTRIBUTE_USES = {"cat": "categories", "lt": "order", "le": "order", "gt": "order", "ge": "order", "between": "order"}
# Syntax that treats each row on its own. Calls, names and attributes are judged one by one.
_ROWWISE = (ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword, ast.List, ast.Tuple)


@dataclass(frozen=True)
class Program:
    """`called` and `operands` are the names that are not columns.

    `callees` has the dotted name of each function that is called. It is None if the syntax itself can reach other rows.
    """

    code: CodeType
    variables: tuple[str, ...]
    called: tuple[str, ...]
    operands: tuple[str, ...]
    callees: tuple[str, ...] | None


def quoted_name(name: str, ticked: bool) -> str:
    """An identifier for a name that Python would refuse or alter. It records whether the name was in backticks."""
    return f"_quoted_{name.encode(errors='replace').hex()}_{'t' if ticked else 'n'}"


def plain_name(identifier: str) -> str:
    """The name that an identifier stands for."""
    match = QUOTED.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def dotted(node: ast.AST) -> str | None:
    """The name that `node` would have as a column: `x`, `air.temp` or `Q("a b")`."""
    if isinstance(node, ast.Name):
        return plain_name(node.id)
    if isinstance(node, ast.Attribute) and (stem := dotted(node.value)) is not None:
        return f"{stem}.{node.attr}"
    if isinstance(node, ast.Call) and dotted(node.func) == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


@lru_cache(maxsize=1024)
def candidates(code: str) -> frozenset[str]:
    """The names in `code` that could be columns."""
    return frozenset(name for node in ast.walk(ast.parse(code, mode="eval")) if (name := dotted(node)) is not None)


def _makes_text(call: ast.Call) -> bool:
    """Whether it is `.astype(str)` or the like, which must spell the integer 1 as "1" and not as "1.0"."""
    if getattr(call.func, "attr", None) not in ("astype", "map", "apply") or not call.args:
        return False
    return ast.unparse(call.args[0]) in ("str", "'str'", "'string'")


def _helper(name: str, *arguments: ast.expr | str | bool | None, keywords: list[ast.keyword] | None = None) -> ast.expr:
    """A call of one of the helpers that `Expression.evaluate` puts in scope."""
    nodes = [value if isinstance(value, ast.expr) else ast.Constant(value) for value in arguments]
    return ast.Call(ast.Name(name, ast.Load()), nodes, keywords or [])


class _Binder(ast.NodeTransformer):
    """Point each name at a column or a function, by its position, and route calls and arithmetic through helpers."""

    def __init__(self, columns: frozenset[str], local: set[str], replaced: frozenset[str]) -> None:
        self.columns = columns
        self.local = local
        self.replaced = replaced
        self.variables: list[str] = []
        self.called: list[str] = []
        self.operands: list[str] = []
        self.callees: list[str] = []
        self.calls = 0
        # Whether the syntax itself could reach other rows.
        self.opaque = False
        # The view of a column that the surrounding syntax needs: see `Views`.
        self.use = "values"

    def column(self, name: str, use: str | None = None) -> ast.expr:
        self.variables.append(name)
        return _helper("_column", name, use or self.use)

    def lookup(self, name: str, called: bool = False) -> ast.expr:
        """Code that finds a name which is no column, as a function if it is `called`."""
        (self.called if called else self.operands).append(name)
        return _helper("_name", name, called)

    def used_as(self, node: ast.expr, use: str) -> ast.expr:
        """Bind `node`. If it is a bare column, that gets the view `use`."""
        name = dotted(node)
        return self.column(name, use) if name in self.columns and name not in self.local else self.visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        harmless = isinstance(node, (*_ROWWISE, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context))
        self.opaque |= not harmless or isinstance(node, ast.MatMult)
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        name = plain_name(node.id)
        return self.column(name) if name in self.columns else self.lookup(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted(node)
        if name is not None and name in self.columns:
            return self.column(name)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return ast.Attribute(self.lookup(node.value.id), node.attr, ast.Load())
        self.opaque = True
        outer = self.use
        if node.attr == "str":
            self.use = "digits"
        node.value = self.used_as(node.value, _ATTRIBUTE_USES.get(node.attr, self.use))
        self.use = outer
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        use = "order" if any(isinstance(op, _ORDERS) for op in node.ops) else self.use
        self.opaque |= any(isinstance(op, ast.In | ast.NotIn) for op in node.ops)
        return ast.Compare(self.used_as(node.left, use), node.ops, [self.used_as(n, use) for n in node.comparators])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        return _helper("_operate", name, node.left, node.right) if name in OPERATORS else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        return _helper("_operate", name, node.operand) if name in OPERATORS else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (quoted := dotted(node)) is not None:
            return self.column(quoted)
        function = dotted(node.func)
        before = len(self.variables)
        self.opaque |= function is None
        self.callees.append(function or "")
        if function and isinstance(node.func, ast.Name):
            callee = self.lookup(function, True)
        else:
            outer = self.use
            self.use = "digits" if _makes_text(node) else outer
            callee = self.visit(node.func)
            self.use = outer
        takes_labels = function in LABEL_FUNCTIONS and function not in self.replaced
        arguments = [
            self.used_as(argument, "labels") if at == 0 and takes_labels else self.visit(argument)
            for at, argument in enumerate(node.args)
        ]
        keywords = [self.visit(word) for word in node.keywords]
        # Saved states are keyed by this count.
        self.calls += 1
        reads_rows = len(self.variables) > before and not self.local
        return _helper("_call", str(self.calls) if reads_rows else None, callee, *arguments, keywords=keywords)


@lru_cache(maxsize=1024)
def compile_program(code: str, columns: frozenset[str], replaced: frozenset[str] = frozenset()) -> Program:
    """`replaced` are those of our functions for which the caller's own are used."""
    tree = ast.parse(code, mode="eval")
    local = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    binder = _Binder(columns, local, replaced)
    try:
        compiled = compile(ast.fix_missing_locations(binder.visit(tree)), "<formula>", "eval")
    except (SyntaxError, RecursionError) as error:
        raise ValueError(f"{code!r} is not a valid expression: {error}") from None
    callees = None if binder.opaque else tuple(binder.callees)
    return Program(compiled, _distinct(binder.variables), _distinct(binder.called), _distinct(binder.operands), callees)


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
