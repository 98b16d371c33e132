"""From a seed to a model and its data."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from generator import columns, menu
from generator.design import Design
from generator.families import FAMILIES, LINKS
from generator.residuals import NUGGETS, RESIDUALS, VARIANCE_FUNCTIONS, residual_text


@dataclass
class Case:
    seed: int
    kind: str
    family: str = "gaussian"
    link: str = "identity"
    method: str = ""
    options: dict = field(default_factory=dict)  # Of `fit`.
    response: str = "y"
    units: dict = field(default_factory=dict)  # Of each response column.
    fixed: tuple = ()
    random: tuple = ()
    zi: tuple = ()
    disp: tuple = ()
    nominal: tuple = ()
    correlation: str | None = None
    correlation_options: dict = field(default_factory=dict)
    by_arm: bool = False
    is_field: str | bool = False  # With two coordinates: "grouped", or over the "whole" table.
    variance_by: str | None = None
    variance_function: tuple = ()  # Its name, its covariate, and whether it is by arm.
    arguments: dict = field(default_factory=dict)  # The columns given as weights, offset and exposure.
    data: pd.DataFrame | None = None  # In plain types, and only the rows that count.
    holes: tuple = ()  # Each is a further row, which lacks this column.
    types: dict = field(default_factory=dict)
    container: str = "pandas"
    cov: dict = field(default_factory=dict)  # The argument of that name.
    members: str = ""  # The multiple membership that takes the place of `g`.
    matern: str = ""  # The field that takes the place of `(1|g)`.
    layout: str = ""
    balance: str = ""
    is_sparse: bool = False  # Whether the fixed effects' columns are held as those of a wide factor are.

    @property
    def formula(self):
        text = f"{self.response} ~ {' + '.join(self.fixed + self.random)}"
        text = text.replace("(1|g)", self.matern) if self.matern else text
        return re.sub(r"\|g\b", f"|{self.members}", text) if self.members else text

    @property
    def keywords(self):
        sides = {"zi": self.zi, "disp": self.disp, "nominal": self.nominal, "residual": residual_text(self)}
        family = {"family": self.family, "link": self.link} if self.kind == "glmm" else {}
        return family | {name: " + ".join(terms) for name, terms in sides.items() if terms} | self.arguments

    @property
    def has_rich_residuals(self):
        is_plain = self.correlation in (None, *list(RESIDUALS)[:4]) and not self.by_arm and not self.variance_function
        return not is_plain or bool(self.correlation and len(self.units) > 1)

    @property
    def used(self):
        words = re.findall(r"\w+", " ".join([self.formula, *self.random, *self.keywords.values()]))
        return [name for name in columns.TYPES if name in words]

    def table(self, rows=None):
        """The data as the user holds them: these rows, or else all with the incomplete ones among them."""
        holes = self.holes if rows is None else ()
        rows = np.arange(len(self.data)) if rows is None else rows
        places = 4 * np.arange(len(holes))
        frame = self.data.iloc[np.insert(rows, places, rows[: len(holes)])].reset_index(drop=True)
        typed = {name: columns.TYPES[name][kind](frame[name]) for name, kind in self.types.items()}
        for row, name in zip(places + np.arange(len(holes)), holes):
            typed[name] = typed[name].mask(frame.index == row)
        others = [name for name in ("g2", "g3") if name in frame]
        typed |= {
            name: columns.TYPES["g"][self.types["g"]](frame[name].fillna(frame["g"]).astype(frame["g"].dtype)).mask(
                frame[name].isna()
            )
            for name in others
        }
        typed |= {
            name: frame[name] for name in ("w1", "w2", "w3", "east", "north") if name in frame and name not in typed
        }
        return columns.TABLES[self.container](pd.DataFrame(typed))

    def __str__(self):
        keywords, options = ([f"{k}={v!r}" for k, v in given.items()] for given in (self.keywords, self.options))
        return f"{self.kind}({', '.join([repr(self.formula), 'data', *keywords])}).fit({', '.join(options)})"


def pick(rng, choices, shares=None):
    choices = list(choices)
    return choices[rng.choice(len(choices), p=None if shares is None else np.divide(shares, sum(shares)))]


def draw(seed, kinds=menu.KINDS, layouts=menu.RANDOM, families=FAMILIES, residuals=RESIDUALS, pattern=""):
    """Each table can be given in part. None if the call lacks the `pattern`."""
    rng = np.random.default_rng(seed)
    kind = pick(rng, kinds, list(kinds.values()))
    family = {"lmm": "gaussian", "poisson_gamma": "poisson"}.get(kind)
    # The plain families take the most options, so they are drawn the most.
    shares = [3 if name in ("gaussian", "poisson", "binomial") else 1 for name in families]
    family = family or pick(rng, families, shares)
    while True:
        case = Case(seed, kind, family, is_sparse=seed % 4 == 2)
        _choose_model(rng, case, layouts, residuals)
        if not re.search(pattern, str(case)):
            return None
        _choose_data(rng, case)
        design = Design(case)
        # With fewer rows for each, so many covariance parameters have a likelihood without a regular maximum.
        if case.has_rich_residuals and len(design.y) < 8 * (len(design.names) - design.beta.stop):
            continue
        # A few that cannot be identified stay, to see them refused.
        if design.has_full_rank and (design.is_identified or rng.random() < 0.15) and _respond(rng, case, design):
            return case


def _choose_model(rng, case, layouts, residuals):
    family, linear, general = FAMILIES[case.family], case.kind == "lmm", case.kind == "glmm"
    case.link = pick(rng, family.links) if general and rng.random() < 0.4 else next(iter(family.links))
    case.fixed = pick(rng, menu.FIXED)
    if general and family.zeros and rng.random() < 0.3:
        case.zi = pick(rng, menu.ZERO_PARTS)
    if general and family.dispersion and not family.is_quasi and rng.random() < 0.2:
        case.disp = pick(rng, menu.DISPERSIONS)
    several = linear and rng.random() < 0.1
    if linear and not several and rng.random() < 0.3:
        case.correlation = pick(rng, residuals)
    if linear and rng.random() < 0.15:
        case.variance_by = pick(rng, ["arm", "f"])
    if linear and len(residuals) > 4:
        _choose_residuals(rng, case, residuals, several)
    unit = float(rng.choice(menu.UNITS)) if family.has_unit else 1.0
    counts = not family.has_unit and not family.is_continuous
    case.response = "count" if counts else "y"
    case.units = {case.response: unit}
    if rng.random() < 0.2:
        case.arguments["weights"] = "w"
    if rng.random() < 0.15:
        case.arguments["offset"] = "o"
    if case.link == "log" and not family.has_trials and rng.random() < 0.2:
        case.arguments["exposure"] = "e"
    if several:
        other = 1 if "offset" in case.arguments else float(rng.choice([1, 100]))
        case.response, case.units = "cbind(y, y2)", {"y": unit, "y2": unit * other}
    if family.has_trials:
        binary = not family.dispersion and not case.zi and case.link != "log" and rng.random() < 0.35
        case.response = "count" if binary else pick(rng, ["cbind(count, n - count)", "y"])
        if case.response == "y":
            case.arguments["weights"] = "n"
    case.layout = pick(rng, layouts, [entry.share * _suits(case, entry) for entry in layouts.values()])
    case.random = menu.RANDOM[case.layout].terms
    if "fitted" in case.variance_function and case.fixed == ("1",):
        case.variance_function = ()
    methods = {name: share for name, (_, share) in menu.METHODS[case.kind].items() if _applies(case, name)}
    case.method = pick(rng, methods, list(methods.values()))
    case.options = dict(menu.METHODS[case.kind][case.method][0])
    if case.method == "kenward-roger" and len(residuals) > 4:
        case.options["ddf"] = pick(rng, ["kenward-roger", "kenward-roger-sas", "kenward-roger-linear"])


def _choose_residuals(rng, case, residuals, several):
    if not case.correlation and rng.random() < 0.3:
        case.correlation = pick(rng, residuals)
    if case.correlation:
        entry = RESIDUALS[case.correlation]
        case.correlation_options = pick(rng, entry.options)
        case.is_field = entry.options is NUGGETS and pick(rng, [False, "grouped", "whole"])
        case.by_arm = not several and case.is_field != "whole" and case.variance_by != "arm" and rng.random() < 0.2
    if rng.random() < 0.2:
        name = pick(rng, VARIANCE_FUNCTIONS)
        follows_mean = name == "exp" and not several and rng.random() < 0.5
        case.variance_function = name, "fitted" if follows_mean else "dose", not follows_mean and rng.random() < 0.2


def _suits(case, entry):
    """How much more or less often than usual these random terms go with the rest of the model."""
    family, text = FAMILIES[case.family], " ".join(entry.terms)
    if case.kind == "poisson_gamma":
        return entry.terms == ("(1|g)",)
    if len(case.units) > 1 and (re.search(r"\w\(|visit|\+", text) or len(entry.terms) > 2):
        return 0
    if case.correlation:
        return (entry.repeats == (1,)) * (0.1 if entry.is_saturated else 1 if entry.terms else 4)
    if entry.is_saturated and case.kind == "glmm" and (case.family, case.link) != ("gaussian", "identity"):
        # Only the shape of the distribution tells such effects from the family's own dispersion.
        return 0.1 if family.dispersion or case.zi or case.response == "count" and family.has_trials else 0.5
    return 1


def _applies(case, method):
    family = FAMILIES[case.family]
    if family.is_quasi:
        return method == "pql"
    if method == "pql":
        return bool(family.variance and case.random and not case.zi and not case.disp)
    if method == "agq":
        bars = " ".join(case.random + case.zi)
        return bool(case.random) and set(re.findall(r"\|([^|)]+)\)", bars)) == {"g"} and not re.search(LARGE, bars)
    return True


# Terms that may have more than the three effects that quadrature allows.
LARGE = r"visit|time|x \+ t"


def _choose_data(rng, case):
    entry, family = menu.RANDOM[case.layout], FAMILIES[case.family]
    visits, repeats = pick(rng, entry.visits), pick(rng, entry.repeats)
    visits = min(visits, 4) if case.correlation == "us" else visits
    rows = rng.integers(36, 121 if case.kind == "lmm" and len(case.units) == 1 else 81) + 30 * bool(case.zi)
    rows += 50 * case.by_arm
    case.balance = pick(rng, menu.BALANCE, [3] + [1] * (len(menu.BALANCE) - 1))
    case.types = {name: pick(rng, columns.TYPES[name]) for name in case.used}
    if case.correlation and case.types.get("time") == "labels" and "time" in case.keywords["residual"]:
        case.types["time"] = "int"
    # Labels are one step apart, whatever they say.
    gap = case.types.get("time") != "labels" and rng.random() < 0.3
    groups = max(rows // (visits * repeats), 6)
    data = columns.covariates(rng, groups, visits, repeats, menu.BALANCE[case.balance], gap)
    size, unit = len(data), next(iter(case.units.values()))
    effect = family.links[case.link][1] * unit ** LINKS[case.link].power
    # A precision has any scale, but a weight on the log-likelihood counts rows.
    weights = rng.uniform(0.4, 2.5, size) * rng.choice([1, 1, 100])
    case.data = data.assign(
        x=data["x"] * rng.choice([1e-4, 1, 1, 1, 1e4]),
        z=data["z"] * rng.choice([1e-3, 1, 1, 1e5]),
        w=weights if case.kind == "lmm" else rng.choice([0.5, 1, 1, 2], size),
        o=effect * rng.normal(0, 0.4, size),
        e=rng.uniform(0.5, 2, size),
        n=rng.integers(4, 16, size) if "n" in case.used else 1,
    )
    if {"east", "dose"} & set(case.used) or case.variance_function:
        case.data[["east", "north", "dose"]] = rng.uniform([0, 500, 0.3], [100, 600, 4], (size, 3))
    if rng.random() < 0.25:
        case.holes = tuple(
            pick(rng, [name for name in case.used if name not in ("y", "y2")] or case.used) for _ in "ab"
        )
        case.holes += tuple(name for name in case.used if name == "y" and len(case.units) == 1)
    case.container = pick(rng, columns.TABLES, [4] + [1] * (len(columns.TABLES) - 1))


def _respond(rng, case, design):
    """Add responses from the model itself. False if they are of no use."""
    try:
        with np.errstate(all="ignore"):
            truth = design.draw(rng)
            y = design.simulate(truth, rng, 1)[0].astype(float)
    except ValueError:  # A mean left its range.
        return False
    if design.is_linear and not truth[design.residuals.sigma].all():
        variances = np.linalg.eigvalsh(design.square(design.covariance(truth[None], design.weights)[0]))
        if not variances[0] > 1e-10 * variances[-1]:  # Too many variances are zero for the data to have a density.
            return False
    if len(case.units) > 1:
        wide = y.reshape(-1, len(case.units))
        if rng.random() < 0.5:
            rows = rng.choice(len(wide), 5, replace=False)
            wide[rows, rng.integers(len(case.units), size=5)] = np.nan
        case.data[list(case.units)] = wide
    else:
        case.data["count"], case.data["y"] = y, y / case.data["n"]
    too_large = "count" in case.used and y.max() > 30_000
    return len(set(y)) > 1 and np.mean(y != 0) > 0.15 and not too_large and (not case.zi or np.sum(y == 0) > 1)
