"""Generated models whose levels are related or share rows, or whose residual variance is known."""

import re
from itertools import count

import numpy as np
import pandas as pd
import relatives

from generator import afterwards, cases, optimum, parameters
from generator.design import Design
from generator.linear import Linear
from generator.terms import bars, root

CHECKS = [optimum.check_maximum, afterwards.summary, afterwards.loglike, afterwards.residuals, afterwards.saving]


def _suitable(seed, kinds, suits):
    """Cases with a term for the groups `g`, and the places of those terms."""
    for attempt in count():
        case = cases.draw(20_000 * (attempt + 1) + seed, kinds)
        groups = [group.split(", ")[0] for _, _, group in (*bars(case.random), *bars(case.zi))]
        if "g" in groups and case.method not in ("agq", "pql") and suits(case) and Design(case).is_identified:
            yield case, [at for at, group in enumerate(groups) if group == "g"]


def _labels(case):
    """As the user's table spells the groups, in the order of their codes."""
    spelled = cases.columns.TYPES["g"][case.types["g"]](case.data["g"])
    return spelled.iloc[np.unique(case.data["g"], return_index=True)[1]].tolist()


def _with_levels(case, places, levels):
    """The design in which each row of the data has these loadings on independent effects."""
    design = Design(case)
    for at in places:
        design.terms[at].levels = levels[design.row]
    design.checks = CHECKS
    if case.members:
        design.names = [name.replace("|g)", f"|{case.members})") for name in design.names]
    return design


def _responding(rng, case, places, levels):
    """With responses from the model itself, or None if it gives none that are of use."""
    case.data[list(case.units)] = case.data[list(case.units)].fillna(0)
    design = _with_levels(case, places, levels)
    return _with_levels(case, places, levels) if design.is_identified and cases._respond(rng, case, design) else None


def related(seed):
    rng = np.random.default_rng([seed, 4])
    for case, places in _suitable(seed, {"lmm": 1, "glmm": 1}, lambda case: case.is_field != "whole"):
        labels, codes = _labels(case), np.unique(case.data["g"], return_inverse=True)[1]
        case.cov["g"], k = relatives.KINDS[cases.pick(rng, relatives.KINDS)](rng, labels)
        if design := _responding(rng, case, places, root(k.loc[labels, labels].to_numpy())[codes]):
            return case, design


def members(seed):
    def suits(case):
        is_plain = not re.search(r"ar1|ou|toep|by=|/|:g|g:", " ".join(case.random)) and not case.correlation
        return is_plain and "|" not in " ".join(case.zi) and "g" not in case.holes

    rng = np.random.default_rng([seed, 6])
    for case, places in _suitable(seed, {"lmm": 1, "glmm": 1}, suits):
        data, (groups, codes) = case.data, np.unique(case.data["g"], return_inverse=True)
        codes = np.vstack([codes, rng.integers(len(groups), size=(2, len(data)))])
        is_there = rng.random(codes.shape) < [[1], [0.7], [0.3]]
        for at in (1, 2):
            data[f"g{at + 1}"] = pd.Series(groups[codes[at]], data.index).where(is_there[at])
        case.members, weights = "mm(g, g2, g3)", is_there / is_there.sum(0)
        if rng.random() < 0.5:
            case.members, weights = "mm(g, g2, g3, weights=(w1, w2, w3))", rng.uniform(0.1, 1, codes.shape) * is_there
            data[["w1", "w2", "w3"]] = np.where(is_there, weights, rng.choice([np.nan, 0.5])).T
        if design := _responding(rng, case, places, np.einsum("mn,mnl->nl", weights, np.eye(len(groups))[codes])):
            return case, design


def _with_field(case, at, points, nu):
    """The term becomes one level with an effect for each place."""
    design = Design(case)
    term, title = design.terms[at], "matern(east, north)"
    design.names[term.sd.start] = f"sd({title})"
    term.cor = design.add(parameters.positive(f"range({title})", np.ptp(points) / 4, False))
    term.z, term.levels, term.codes = term.levels, np.ones((len(term.codes), 1)), 0 * term.codes
    term.typical, design.checks = np.full(len(points), term.typical[0]), CHECKS

    def covariance(theta):
        distinct, which = np.unique(theta[:, term.cor.start], return_inverse=True)
        k = np.array([relatives.correlations(points, points, nu, reach) for reach in distinct])
        return theta[:, term.sd, None] ** 2 * k[which]

    term.covariance = covariance
    return design


def field(seed):
    def suits(case):
        is_plain = " ".join(case.random + case.zi).count("|g") == 1 and "(1|g)" in case.random and not case.correlation
        is_offered = case.method not in ("kenward-roger", "scoring") and len(case.units) == 1
        return is_plain and is_offered and "g" not in case.holes and 12 <= case.data["g"].nunique() <= 30

    rng = np.random.default_rng([seed, 7])
    for case, (at,) in _suitable(seed, {"lmm": 1, "glmm": 1}, suits):
        codes, nu = np.unique(case.data["g"], return_inverse=True)[1], float(rng.choice([0.5, 1.5, 2.5]))
        points = rng.uniform(size=(codes.max() + 1, 2)) * rng.choice([1e-3, 1, 1e5])
        case.data[["east", "north"]], case.matern = points[codes], f"matern(east, north, nu={nu})"
        if cases._respond(rng, case, _with_field(case, at, points, nu)):
            return case, _with_field(case, at, points, nu)


def known_scale(seed):
    def suits(case):
        return len(case.units) == 1 and not case.has_rich_residuals and not case.variance_by and not case.correlation

    case, _ = next(_suitable(seed, {"lmm": 1}, lambda case: suits(case) and "kenward" not in case.method))
    rng, design = np.random.default_rng([seed, 5]), Design(case)
    sigma, draw = design.names.index("sigma"), design.draw
    known = float(np.std(design.y * np.sqrt(design.weights)) * rng.uniform(0.2, 0.8))
    case.options["scale"] = known**2

    def likelihood(settings):
        dense = Linear(design)
        dense.searched = dense.searched[dense.searched != sigma]
        return dense

    design.draw = lambda rng: np.where(np.arange(len(design.names)) == sigma, known, draw(rng))
    design.likelihood, design.checks = likelihood, CHECKS
    return case, design
