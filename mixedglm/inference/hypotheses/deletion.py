"""Single-term deletions, each tested by its likelihood ratio."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from mixedglm._checks import one_of
from mixedglm._warnings import CollinearityWarning, DataWarning, silenced
from mixedglm.families.predictors import prefix_of
from mixedglm.fitting.constraints import Constraints
from mixedglm.fitting.fit import Fit, estimate
from mixedglm.fitting.kinds import KINDS
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import build_design
from mixedglm.formula.parse import Side, Term, bar_text, term_name
from mixedglm.formula.request import Request
from mixedglm.inference.hypotheses.lrtest import criteria, nested_test


def _outer_terms(terms: tuple[Term, ...]) -> list[Term]:
    """Those that no other term contains."""
    return [term for term in terms if term and not any(set(term) < set(other) for other in terms)]


def _without(terms: tuple[Term, ...], term: Term) -> tuple[Term, ...]:
    return tuple(other for other in terms if other != term)


def _fixed_deletions(side: Side) -> Iterator[tuple[str, Side]]:
    for term in _outer_terms(side.terms):
        yield term_name(term), replace(side, terms=_without(side.terms, term) or ((),))


def _random_deletions(side: Side) -> Iterator[tuple[str, Side]]:
    for at, bar in enumerate(side.bars):
        before, after = side.bars[:at], side.bars[at + 1 :]
        if len(bar.terms) == 1 or bar.structure not in ("us", "diag"):
            yield bar_text(bar), replace(side, bars=before + after)
            continue
        for term in _outer_terms(bar.terms):
            smaller = replace(bar, terms=_without(bar.terms, term))
            yield f"{term_name(term)} in {bar_text(bar)}", replace(side, bars=(*before, smaller, *after))


def fit_instead(fit: Fit, request: Request, given: dict[str, float] | None = None) -> Fit:
    """Another model on the same rows, by the same criterion. It holds those of the `given` parameters that it has."""
    with silenced(CollinearityWarning, DataWarning):
        has_bars = any(side.bars for side in request.sides.values())
        if fit.kind.without_effects and not has_bars:
            request = replace(request, kind=fit.kind.without_effects)
        design = build_design(request, fit.rows("Refitting a smaller model, as drop1 does,").table, fit.spec.context)
    approx = fit.settings.approx if has_bars or fit.kind.is_linear or fit.is_quasi else "laplace"
    # A refit's response is not the one in the table.
    design = design.with_response(fit.design.y, fit.design.trials)
    settings = Settings(approx, fit.settings.reml, fit.settings.nagq)
    if given:
        known = Constraints({"sigma": given["sigma"]} if "sigma" in given and fit.kind.is_linear else {})
        names = KINDS[request.kind].likelihood(design, replace(settings, constraints=known)).layout.names
        settings = replace(settings, constraints=Constraints({name: given[name] for name in names if name in given}))
    return estimate(design, settings)


def drop1(fit: Fit, terms: str) -> pd.DataFrame:
    one_of("terms", terms, ("fixed", "random", "all"))
    fit.require_maximum("drop1")
    if len(fit.settings.constraints.targets):
        raise ValueError("drop1 cannot carry linear constraints over to smaller models. Use lrtest.")
    rows, given = {}, fit.settings.constraints.values
    for kind, deletions in (("fixed", _fixed_deletions), ("random", _random_deletions)):
        for predictor, side in fit.request.sides.items() if terms in (kind, "all") else ():
            for name, reduced in deletions(side):
                large = fit.by_ml if kind == "fixed" else fit
                small = fit_instead(large, replace(fit.request, sides=fit.request.sides | {predictor: reduced}), given)
                # A term that is held away from zero cannot be dropped.
                is_nested = not any(value for held, value in given.items() if held not in small.names)
                if small.estimated < large.estimated and is_nested:
                    test = nested_test(small, large)
                    row = [kind, small.llf, criteria(small)[0], test.statistic, test.df, test.pvalue, test.criterion]
                    rows[prefix_of(predictor) + name] = row
    return pd.DataFrame(
        list(rows.values()), list(rows), ["kind", "llf", "aic", "statistic", "df", "pvalue", "criterion"]
    )
