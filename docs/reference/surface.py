"""Find the public interface. The reference lists what is found here, and the tests hold it to be documented."""

import inspect
import typing
from functools import cached_property

import mixedglm
import mixedglm.sklearn
from mixedglm.models.results import MixedResults

MODULES = [mixedglm, mixedglm.datasets, mixedglm.sklearn]


def is_ours(item):
    return (getattr(item, "__module__", None) or "").split(".")[0] == "mixedglm"


def is_property(member):
    return isinstance(member, property | cached_property)


def function_of(member):
    """The function behind a method or a property."""
    for name in ("fget", "func", "__func__"):
        member = getattr(member, name, member)
    return member


def members(cls):
    """The public methods and properties that we wrote, inherited ones included, by name."""
    found = {name: inspect.getattr_static(cls, name) for name in dir(cls) if not name.startswith("_")}
    functions = {name: function_of(member) for name, member in found.items()}
    return {name: found[name] for name, own in functions.items() if inspect.isfunction(own) and is_ours(own)}


def _returned(member):
    function = function_of(member)
    annotation = function.__annotations__.get("return")
    if isinstance(annotation, str):
        annotation = function.__globals__.get(annotation)
    return [kind for kind in (annotation, *typing.get_args(annotation)) if inspect.isclass(kind) and is_ours(kind)]


def exported():
    """The functions and classes in each `__all__`, by the name that imports them."""
    named = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
    return {name: item for name, item in named.items() if callable(item)}


def surface():
    """What is exported, and every class that a chain of calls on it returns, by full name."""
    items = [*exported().values(), MixedResults]
    for item in items:
        for member in members(item).values() if inspect.isclass(item) else [item]:
            items += [kind for kind in _returned(member) if kind not in items]
    others = items[len(exported()) :]
    return exported() | {f"{item.__module__}.{item.__name__}": item for item in others}
