"""The parts that a model is drawn from. `columns.covariates` describes the columns that they name."""

from typing import NamedTuple

import numpy as np

FIXED = [
    ("1",),
    ("x",),
    ("t",),
    ("x", "f"),
    ("x", "z"),
    ("x", "b"),
    ("x", "year"),
    ("0", "f", "x"),
    ("visit", "arm"),
    ("x", "C(k)"),
    ("t", "arm", "t:arm"),
    ("x", "f", "x:f"),
    ("f", "f:x"),
    ("f", "arm", "f:arm"),
    ("x", "b", "x:b"),
    ("b", "arm", "b:arm", "x"),
    ("x", "z", "x:z"),
    ("log(z)", "f"),
    ("x", "I(x ** 2)"),
    ("scale(x)", "arm"),
    ("center(z)", "b"),
    ("poly(x, 2)",),
    ("bs(z, df=4)",),
]
ZERO_PARTS = [("1",), ("1",), ("x",), ("arm",), ("1", "(1|g)"), ("x", "(1|h)")]
DISPERSIONS = [("arm",), ("x",), ("b",)]


class Random(NamedTuple):
    terms: tuple
    visits: tuple = (2, 3, 4, 5, 6)
    repeats: tuple = (1,)  # Rows for each group and visit.
    share: float = 1
    is_by_row: bool = False  # Whether nearly every row has an effect of its own.

    @property
    def is_saturated(self):
        """Whether a group has as many effects as rows."""
        return self.is_by_row or self in SATURATED.values()


SATURATED = {
    "before and after": Random(("(t||g)",), (2,), share=3),
    "before and after, apart": Random(("(1|g)", "(0 + t|g)"), (2,)),
    "ar1 by row": Random(("ar1(0 + time|g)",), (3, 4, 5, 6), share=3),
    "ar1 by row and intercept": Random(("(1|g)", "ar1(0 + time|g)"), (5, 6)),
    "ar1 by row, crossed": Random(("ar1(0 + time|g)", "(1|h)"), (3, 4, 5), share=0.5),
    "cs by row": Random(("cs(0 + visit|g)",), (3, 4), share=0.5),
    "toep by row": Random(("toep(0 + time|g)",), (3, 4), share=0.5),
    "slope on two rows": Random(("(x|g)",), (2,)),
    "level for each row": Random(("(1|g)", "(1|g:visit)"), (3, 4), share=0.7),
    "us by row": Random(("(0 + visit|g)",), (2,), share=0.5),
}
RANDOM = SATURATED | {
    "none": Random((), share=3),
    "intercept": Random(("(1|g)",), share=5),
    "slope": Random(("(x|g)",), (4, 5, 6), share=1.5),
    "growth": Random(("(t|g)",), (3, 4, 5, 6), share=1.5),
    "slope alone": Random(("(0 + x|g)",), (3, 4, 5)),
    "uncorrelated": Random(("(x||g)",), (4, 5, 6)),
    "two slopes": Random(("(x + t|g)",), (6,), share=0.5),
    "boolean slope": Random(("(b|g)",), (5, 6), share=0.5),
    "factor slope": Random(("(visit|g)",), (2, 3), (2, 3), share=0.5),
    "two terms": Random(("(1|g)", "(0 + x|g)"), (4, 5, 6)),
    "nested": Random(("(1|site/member)",), (3, 4)),
    "nested by ids": Random(("(1|site)", "(t|g)"), (4, 5)),
    "sites": Random(("(1|site)",)),
    "crossed": Random(("(1|g)", "(1|h)"), (3, 4, 5), share=1.5),
    "crossed slope": Random(("(x|g)", "(1|h)"), (5, 6)),
    "three factors": Random(("(1|site)", "(1|g)", "(1|h)"), (3, 4), share=0.5),
    "diag": Random(("diag(0 + visit|g)",), (2, 3), (2, 3), share=0.7),
    "homdiag": Random(("(1|g)", "homdiag(0 + visit|g)"), (2, 3), (2, 3), share=0.7),
    "cs": Random(("cs(0 + visit|g)",), (3,), (2, 3), share=0.7),
    "ar1": Random(("ar1(0 + time|g)",), (3, 4), (2,)),
    "toep": Random(("toep(0 + time|g)",), (3, 4), (2,), share=0.7),
    "homcs": Random(("homcs(0 + visit|g)",), (2, 3, 4), (2, 3), share=0.7),
    # site:member is g. So named, it is not drawn with quadrature, for which these have too many effects.
    "ou": Random(("ou(0 + t|site:member)",), (3, 4), (2,), share=0.7),
    "ou at uneven times": Random(("ou(0 + when|site:member)",), (3,), (2,), share=0.3, is_by_row=True),
    "rank one": Random(("rr(0 + visit|g, d=1)",), (3, 4), (1, 2), share=0.5),
    "rank two": Random(("rr(0 + visit|g)",), (3, 4), (2,), share=0.5),
    "intercept by arm": Random(("(1|g, by=arm)",), share=0.7),
    "slope by arm": Random(("(t|g, by=arm)",), (4, 5, 6), share=0.5),
    "uncorrelated by arm, crossed": Random(("diag(x|g, by=arm)", "(1|h)"), (5, 6), share=0.3),
    "ar1 by arm": Random(("ar1(0 + time|g, by=arm)",), (3, 4), (2,), share=0.3),
    "by a factor within groups": Random(("(1|g, by=f)",), (6,), share=0.3),
}

# Which rows of the full layout are kept, given each row's group and its place there, from 0 to 1.
BALANCE = {
    "balanced": lambda rng, g, place: place >= 0,
    "missing cells": lambda rng, g, place: rng.random(len(g)) > 0.15,
    "dropout": lambda rng, g, place: place <= rng.uniform(0.2, 1.6, g.max() + 1)[g],
    "groups of one": lambda rng, g, place: (place == 0) | (rng.random(g.max() + 1) > 0.3)[g],
}

# The arguments of `fit`, and their shares of the draws.
METHODS = {
    "lmm": {
        "reml": ({}, 4),
        "ml": ({"reml": False}, 4),
        "scoring": ({"method": "scoring"}, 1),
        "kenward-roger": ({"ddf": "kenward-roger"}, 1),
    },
    "glmm": {
        "laplace": ({}, 6),
        "reml": ({"reml": True}, 1.5),
        "agq": ({"approx": "agq"}, 2.5),
        "pql": ({"approx": "pql"}, 2),
    },
    "poisson_gamma": {"exact": ({}, 3), "laplace": ({"approx": "laplace"}, 1)},
}
KINDS = {"lmm": 10, "glmm": 11, "poisson_gamma": 1}
UNITS = np.array([1e-6, 1e-3, 1, 1, 1, 1e3, 1e6])
