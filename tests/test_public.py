"""The public surface, the data sets, and life without the optional extras."""

import inspect
import re
import subprocess
import sys

import pytest
from zoo import fitted

import mixedglm as mg


def public_members():
    slope = fitted("slope")
    products = [slope.profile("x"), slope.bootstrap(2), slope.emmeans("f"), slope.get_prediction(), slope.eic(2)]
    products += [slope.summary(), slope.summary2(), mg.model_table(slope), mg.lrtest(fitted("lm"), slope)]
    products.append(fitted("nbinom1").importance_sampling(100))
    named = [getattr(mg, name) for name in mg.__all__ if name != "__version__"]
    for item in [*named, mg.datasets.load, mg.datasets.describe, mg.datasets.names, *map(type, products)]:
        yield item
        for name, member in inspect.getmembers(item) if inspect.isclass(item) else []:
            member = getattr(member, "fget", None) or getattr(member, "func", member)
            if not name.startswith("_") and inspect.isroutine(member):
                yield from [member] * (getattr(member, "__module__", None) or "").startswith("mixedglm")


def test_every_public_name_documents_its_arguments():
    lacking = set()
    for item in public_members():
        words = set(re.findall(r"\w+", item.__doc__ or ""))
        arguments = set(inspect.signature(item).parameters) if inspect.isroutine(item) else set()
        if not words or arguments - words - {"self"}:
            lacking.add((item.__qualname__, *sorted(arguments - words - {"self"})))
    assert lacking == set()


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
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "distributed", "polars", "pyarrow"]))
import mixedglm as mg
fit = mg.lmm("distance ~ age + (age|Subject)", mg.datasets.load("orthodont")).fit()
print(fit.summary(), fit.bootstrap(5).failed)
fit.plot_qq()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "sd(age|Subject)" in done.stdout and "pip install 'mixedglm[plot]'" in done.stderr.splitlines()[-1]
