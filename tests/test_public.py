"""The public surface and its docstrings, the data sets, and life without the optional extras."""

import doctest
import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString
from surface import exported, function_of, is_property, members, surface
from zoo import fitted

import mixedglm as mg

RAISE_NOTHING = {"Summary.add_extra_txt"}


def documented():
    """Each public function, class, method and property, once."""
    found = {}
    for item in surface().values():
        found[function_of(item)] = item
        for member in members(item).values() if inspect.isclass(item) else []:
            found[function_of(member)] = member
    return list(found.values())


def qualified_name(item):
    return function_of(item).__qualname__


def arguments_of(item):
    if inspect.isclass(item):
        # Users construct models. The other classes come from calls.
        return arguments_of(item.__init__) if hasattr(item, "fit") and item in exported().values() else set()
    return set(inspect.signature(function_of(item)).parameters) - {"self", "cls"}


def shortcomings(item):
    """What the docstring lacks. A property needs only its summary."""
    doc = NumpyDocString(inspect.cleandoc(function_of(item).__doc__ or ""))
    lacking = [] if doc["Summary"] else ["a summary"]
    if is_property(item):
        return lacking
    arguments = arguments_of(item)
    described = {name.strip(" *") for entry in doc["Parameters"] if entry.desc for name in entry.name.split(",")}
    lacking += [f"a description of {name} under Parameters" for name in sorted(arguments - described)]
    lacking += [f"the argument {name}, which it describes" for name in sorted(described - arguments) if arguments]
    if not inspect.isclass(item) and function_of(item).__annotations__.get("return") and not doc["Returns"]:
        lacking.append("Returns")
    if arguments and not doc["Raises"] and qualified_name(item) not in RAISE_NOTHING:
        lacking.append("Raises")
    if not any(line.startswith(">>>") for line in doc["Examples"]):
        lacking.append("Examples")
    return lacking


def examples():
    names = [module.name for module in pkgutil.walk_packages(mg.__path__, "mixedglm.")]
    found = [test for name in names for test in doctest.DocTestFinder().find(import_module(name), globs={})]
    return [test for test in found if test.examples]


@pytest.mark.parametrize("item", documented(), ids=qualified_name)
def test_docstring_is_complete(item):
    assert shortcomings(item) == []


def test_an_incomplete_docstring_is_caught():
    def scaled(x, by=2) -> float:
        """Scale a number.

        Parameters
        ----------
        x : float
            The number.
        factor : float
            Its old name.
        """

    lacking = ["a description of by under Parameters", "the argument factor, which it describes"]
    assert shortcomings(scaled) == [*lacking, "Returns", "Raises", "Examples"]


def test_the_surface_reaches_what_results_return():
    slope = fitted("slope")
    products = [slope.profile("x"), slope.bootstrap(2), slope.emmeans("f"), slope.get_prediction(), slope.eic(2)]
    products += [slope.summary(), slope.summary2(), mg.model_table(slope), mg.lrtest(fitted("lm"), slope)]
    assert {type(product) for product in products} <= set(surface().values())
    assert {"anova", "params", "random_effects", "load"} <= set(members(mg.LMMResults))


@pytest.mark.parametrize("example", examples(), ids=lambda test: test.name.removeprefix("mixedglm."))
@pytest.mark.usefixtures("close_figures")
def test_example(example):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize(
    ("name", "rows"), {"orthodont": 108, "sleepstudy": 180, "cbpp": 56, "salamanders": 644}.items()
)
def test_data_sets(name, rows):
    assert len(mg.datasets.load(name)) == rows


def test_every_data_set_is_credited():
    assert all(re.search(r"\(\d{4}\)", mg.datasets.load(name).attrs["source"]) for name in mg.datasets.names())
    with pytest.raises(ValueError, match="'iris'"):
        mg.datasets.load("iris")


def test_without_the_optional_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "distributed", "polars", "pyarrow", "sklearn"]))
import mixedglm as mg
fit = mg.lmm("distance ~ age + (age|Subject)", mg.datasets.load("orthodont")).fit()
print(fit.summary(), fit.bootstrap(5).failed)
try:
    import mixedglm.sklearn
except ImportError as error:
    print(error)
fit.plot_qq()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "sd(age|Subject)" in done.stdout and "pip install 'mixedglm[plot]'" in done.stderr.splitlines()[-1]
    assert "pip install 'mixedglm[sklearn]'" in done.stdout
