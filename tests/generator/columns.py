"""The data in plain types, and the same data as people hold them."""

import numpy as np
import pandas as pd


def covariates(rng, groups, visits, repeats, keep, gap):
    """Groups `g` within `site`, where they are numbered by `member`, and crossed with `h`.

    `time` counts steps, `t` is the same as a number, `visit` as a label, and `when` is irregular.
    """
    size = visits * repeats
    g, place = np.repeat(np.arange(groups), size), np.tile(np.arange(size), groups)
    kept = keep(rng, g, place / (size - 1)) | (g < 2)
    g, visit = g[kept], place[kept] // repeats
    n, sites, time = len(g), max(groups // 3, 2), visit + (gap and visits > 2) * (visit == visits - 1)

    def dealt(labels):
        return rng.permutation(np.resize(labels, n))

    columns = {
        "g": g,
        "site": g % sites,
        "member": g // sites,
        "h": dealt(np.arange(rng.integers(4, 9))),
        "time": time,
        "t": (time + rng.choice([0, 0, 1])) * rng.choice([1.0, 1.0, 0.5, 12.0]),
        "visit": np.array([f"v{at}" for at in range(visits)])[visit],
        "when": 10 * time + rng.integers(0, 8, n),
        "x": rng.normal(rng.choice([0, 1]), 1, n),
        "z": rng.lognormal(0, 0.5, n),
        "year": rng.integers(2000, 2012, n),
        "f": dealt(["a", "b", "c"]),
        "k": dealt([1, 2, 5]),
        "arm": rng.permutation(np.resize(["drug", "placebo"], groups))[g],
        "b": dealt([0.0, 1.0]),
    }
    return pd.DataFrame(columns)


def cast(dtype):
    return lambda column: column.astype(dtype)


def spelt(pattern, first=0):
    return lambda column: column.map(lambda value: pattern.format(value + first))


def dates(start, step):
    return lambda column: column.map({at: pd.Timestamp(start) + at * step for at in column.unique().tolist()})


def with_unused(column):
    return column.astype(pd.CategoricalDtype([*sorted(set(column)), "unused"]))


def seasons(column):
    names = ["thaw", "spring", "summer", "harvest", "autumn", "winter", "frost"]
    return pd.Series(pd.Categorical.from_codes(column, names, ordered=True), column.index)


IDS = {
    "int": cast(int),
    "float": cast(float),
    "nullable": cast("Int64"),
    "text": spelt("id{}"),
    "category": cast("category"),
    "long": lambda column: (column + 2**60).astype("Int64"),
}
FACTORS = {"object": cast(object), "string": cast("string"), "category": cast("category"), "unused": with_unused}
NUMBERS = {"float": cast(float), "nullable": cast("Float64"), "arrow": cast("float64[pyarrow]")}
WHOLE = {"int": cast(int), "float": cast(float), "nullable": cast("Int32"), "small": cast("int16")}
TIMES = {
    "int": cast(int),
    "float": cast(float),
    "years": lambda column: column + 2015,
    "ordered": seasons,
    "days": dates("2021-02-26", pd.DateOffset(days=1)),
    "months": dates("2020-12-01", pd.DateOffset(months=1)),
    "yearly dates": dates("2018-07-01", pd.DateOffset(years=1)),
    "labels": spelt("Week {}", 8),
}
TYPES = {
    **dict.fromkeys(["g", "site", "member", "h"], IDS),
    **dict.fromkeys(["f", "arm", "visit"], FACTORS),
    **dict.fromkeys(["x", "z", "t", "w", "o", "e", "y", "y2"], NUMBERS),
    **dict.fromkeys(["year", "n", "count"], WHOLE),
    "k": {"nullable": cast("Int64")},
    "b": {"bool": cast(bool), "nullable": cast("boolean")},
    "time": TIMES,
    "when": {"int": cast(int), "float": cast(float), "dates": dates("2021-02-26", pd.DateOffset(days=1))},
    **dict.fromkeys(["east", "north", "dose"], NUMBERS),
}


def arrow(frame):
    import pyarrow

    return pyarrow.Table.from_pandas(frame, preserve_index=False)


def polars(frame):
    import polars

    # Only an Enum keeps the order of its labels.
    ordered = [name for name in frame if getattr(frame[name].dtype, "ordered", False)]
    enums = [polars.col(name).cast(str).cast(polars.Enum(list(frame[name].cat.categories))) for name in ordered]
    return polars.from_pandas(frame).with_columns(enums)


TABLES = {
    "pandas": lambda frame: frame,
    "labelled rows": lambda frame: frame.rename(index="row {}".format),
    "dict": lambda frame: dict(frame.reset_index(drop=True).items()),
    "polars": polars,
    "arrow": arrow,
}
