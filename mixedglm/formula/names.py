"""Whose function or constant a name in a formula stands for: ours or the caller's."""

import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from importlib import import_module
from numbers import Real
from types import FrameType, ModuleType
from typing import Any

from mixedglm._warnings import DataWarning, warn
from mixedglm.formula.functions import FUNCTIONS, STATEFUL, YIELDING

_NUMERIC_LIBRARIES = ("numpy", "math", "builtins", "statistics", "scipy")
_FORMULA_LIBRARIES = ("formulaic", "patsy")


@dataclass(frozen=True)
class Module:
    """A module by its name, which unlike the module can be pickled and saved."""

    module_name: str

    @classmethod
    def wrap(cls, value: Any) -> Any:
        """A module as a `Module`; anything else as it is."""
        return cls(value.__name__) if isinstance(value, ModuleType) else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self.module_name), name)


@dataclass(frozen=True)
class Ours:
    """In a context: the fit used our function or constant of this name."""


@dataclass(frozen=True)
class Unsaved:
    """In a context: the fit used something of the caller's that a file cannot hold."""


def resolve(name: str, context: Mapping[str, Any], called: bool) -> Any:
    """What the name stands for, or an `Unsaved` if nothing does. A plain variable does not hide a function."""
    if name not in context:
        return Unsaved() if name in YIELDING else FUNCTIONS.get(name, Unsaved())
    value = context[name]
    hidden = called and name in FUNCTIONS and not callable(value) and not isinstance(value, Unsaved)
    return FUNCTIONS[name] if hidden or isinstance(value, Ours) else value


def choose_names(called: Collection[str], operands: Collection[str], environment: Any) -> dict[str, Any]:
    """The context of a fit. `environment` is a mapping, whose names all win, or a number of frames."""
    stated = isinstance(environment, Mapping)
    if not stated and not (isinstance(environment, int) and environment >= 0):
        raise ValueError(f"eval_env must be a mapping of names or a number of frames, not {environment!r}.")
    scope = environment if stated else caller_scope(environment)
    context: dict[str, Any] = {}
    for name in sorted({*called, *operands}):
        if name in FUNCTIONS:
            context[name] = Ours()
        if name not in scope:
            continue
        theirs, ours = scope[name], FUNCTIONS.get(name)
        if name not in FUNCTIONS:
            context[name] = Module.wrap(theirs)
        elif theirs is ours:
            continue
        elif callable(ours) and not callable(theirs):
            # A variable serves in I(x / scale). Our classes, as in C(f, Sum), are passed without being called.
            if name in operands and (stated or not isinstance(ours, type)):
                context[name] = Module.wrap(theirs)
        elif stated or name in YIELDING:
            context[name] = Module.wrap(theirs)
        elif _differs(name, theirs):
            warn(
                f"The formula uses mixedglm's {name!r}, which is not the {name!r} that you have defined. For yours, "
                f"pass eval_env={{{name!r}: {name}}}, with any other names of yours that the formula uses, or "
                "rename it.",
                DataWarning,
            )
    return context


def _differs(name: str, theirs: Any) -> bool:
    """Whether the caller's function or constant may give other values than ours of that name."""
    ours = FUNCTIONS[name]
    if not callable(ours):
        return name == "pi" and isinstance(theirs, Real) and theirs != ours
    # A ufunc may name no module of its own.
    module = getattr(theirs, "__module__", None) or type(theirs).__module__
    library = module.partition(".")[0]
    own_name = getattr(theirs, "__name__", "")
    if library in _FORMULA_LIBRARIES:
        return own_name.lower().removesuffix("contrasts") != name.lower() and not _exported(library, name, theirs)
    # Such as NumPy's amin, and math's fabs.
    spellings = (name, getattr(ours, "__name__", name), f"a{name}", f"f{name}", "stdev" if name == "sd" else name)
    return name in STATEFUL or library not in _NUMERIC_LIBRARIES or own_name not in spellings


def _exported(library: str, name: str, value: Any) -> bool:
    """Whether `value` is what patsy or formulaic itself offers under `name`."""
    if library == "patsy":
        return getattr(import_module("patsy.builtins"), name, None) is value
    return import_module("formulaic.transforms").TRANSFORMS.get(name) is value


def caller_scope(depth: int) -> Mapping[str, Any]:
    """The variables of the first frame outside this package, or of the one `depth` above it."""
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "mixedglm":
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)
