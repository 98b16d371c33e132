"""A Sphinx extension that writes a page for each public function and class, and the lists that lead to them."""

import inspect
import shutil
from pathlib import Path

from sphinx.util.nodes import make_refnode
from surface import exported, is_property, members, surface

GENERATED = Path(__file__).parent / "generated"
SECTIONS = ["Functions", "Models", "Results", "What results return", "Data sets", "Warnings and errors"]


def section_of(name, item):
    if not inspect.isclass(item):
        return "Data sets" if name.startswith("mixedglm.datasets") else "Functions"
    if issubclass(item, Exception):
        return "Warnings and errors"
    if hasattr(item, "fit"):
        return "Models"
    return "Results" if item.__name__.endswith("Results") else "What results return"


def title_of(name):
    return name.removeprefix("mixedglm.") if name in exported() else name.rpartition(".")[2]


FULL_NAMES = {title_of(name): name for name in surface()}


def table(names):
    return [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in names), ""]


def short_entry(name):
    return title_of(name) if name in exported() else f"~{name.removeprefix('mixedglm.')}"


def class_page(name, cls, documented):
    """A member that a documented base class gives is left to that class's page."""
    inherited = [member for base in cls.__mro__[1:] if base in documented for member in members(base).values()]
    own = {key: member for key, member in members(cls).items() if member not in inherited}
    properties = [key for key in own if is_property(own[key])]
    methods = [key for key in own if key not in properties]
    body = []
    for heading, keys in (("Properties", properties), ("Methods", methods)):
        body += [f".. rubric:: {heading}", "", *table(f"~{cls.__name__}.{key}" for key in keys)] if keys else []
    for directive, keys in (("automethod", methods), ("autoproperty", properties)):
        body += [line for key in keys for line in (f".. {directive}:: {key}", "")]
    # A class that only we construct does not show its constructor.
    signature = "" if "Parameters\n" in cls.__doc__ else "()"
    return [f".. autoclass:: {name}{signature}", "", *(f"   {line}" for line in body)]


def write_pages(app):
    items, contents = surface(), [".. currentmodule:: mixedglm", ""]
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for name, item in items.items():
        title = title_of(name)
        body = class_page(name, item, items.values()) if inspect.isclass(item) else [f".. autofunction:: {name}"]
        (GENERATED / f"{page_of(name)}.rst").write_text("\n".join([title, "=" * len(title), "", *body, ""]), "utf-8")
    for section in SECTIONS:
        names = sorted((name for name in items if section_of(name, items[name]) == section), key=title_of)
        contents += [section, "-" * len(section), "", *table(map(short_entry, names))]
        contents += [".. toctree::", "   :hidden:", "", *(f"   generated/{page_of(name)}" for name in names), ""]
    (GENERATED / "contents.txt").write_text("\n".join(contents), "utf-8")


def page_of(name):
    """`lmm` and `LMM` need different files where file names ignore case."""
    title = title_of(name)
    return title if title.islower() else f"class-{title}"


def link_short_name(app, env, node, text):
    """Let a docstring link to `LMM.fit` or `lmm` without the module's name."""
    head, dot, member = node["reftarget"].partition(".")
    objects = env.domains["py"].objects
    full = FULL_NAMES.get(head)
    if node["refdomain"] == "py" and full and (target := objects.get(full + dot + member)):
        return make_refnode(app.builder, node["refdoc"], target.docname, target.node_id, text)
    return None


def link_types(app, what, name, item, options, lines):
    """Under Returns, Raises and Warns, a line that is one of our classes becomes a link to it."""
    lines[:] = [f"`{line}`" if line in FULL_NAMES else line for line in lines]


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("missing-reference", link_short_name)
    # Before numpydoc reads the sections.
    app.connect("autodoc-process-docstring", link_types, priority=400)
    return {"parallel_read_safe": True}
