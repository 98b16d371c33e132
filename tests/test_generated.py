"""A seeded slice of the generated models. `python -m benchmarks.generated` runs thousands, and replays a seed."""

import pytest
from generator import categories, columns, draw, judge, menu
from generator.families import FAMILIES, LINKS
from generator.residuals import RESIDUALS, VARIANCE_FUNCTIONS
from generator.structures import STRUCTURES
from generator.terms import bars
from generator.variants import VARIANTS
from threadpoolctl import threadpool_limits

from mixedglm import families
from mixedglm.covariance import effects, residual
from mixedglm.families import links


def pinned(seed):
    """From the heads of the tables, so that a seed keeps its case as entries are added at their ends."""
    layouts = dict(list(menu.RANDOM.items())[:31])
    return draw(seed, layouts=layouts, families=list(FAMILIES)[:15], residuals=list(RESIDUALS)[:4])


def assert_no_miss(case, every):
    with threadpool_limits(1):
        outcome, reasons = judge(case, every=every)
    assert outcome in ("ok", "refused", "no maximum"), f"{case}: {reasons}"


@pytest.mark.parametrize("seed", range(24))
def test_generated_model(seed):
    assert_no_miss(draw(seed), every=3)


@pytest.mark.parametrize("seed", [657, 1330, 4747, 4786], ids=["exponential batch", "toep", "no zero inflation", "us"])
def test_generated_model_at_a_rare_corner(seed):
    assert_no_miss(pinned(seed), every=1)


@pytest.mark.parametrize(
    "seed, expected", [(2826, "no maximum"), *((seed, "not converged") for seed in (3711, 4261, 4441))]
)
def test_a_search_that_runs_off_says_so(seed, expected):
    with threadpool_limits(1):
        assert judge(pinned(seed)).outcome == expected


@pytest.mark.parametrize("seed", range(20))
def test_generated_model_with_as_many_effects_as_rows(seed):
    """Here sigma can collapse, and the likelihood with it."""
    layouts = {name: menu.SATURATED[name] for name in ("before and after", "ar1 by row")}
    assert_no_miss(draw(seed, {"lmm": 1}, layouts, residuals=list(RESIDUALS)[:4]), every=10)


def test_the_slice_has_sparse_columns_in_linear_and_generalized_models():
    assert {case.kind for case in map(draw, range(24)) if case.is_sparse} >= {"lmm", "glmm"}


def test_a_seed_gives_one_case():
    first, second = draw(7), draw(7)
    assert str(first) == str(second) and first.types == second.types and first.data.equals(second.data)


def test_draws_cover_every_table():
    cases = [*map(draw, range(400)), *map(pinned, range(400))]
    tables = {
        "family": FAMILIES,
        "link": LINKS,
        "fixed": menu.FIXED,
        "balance": menu.BALANCE,
        "zi": menu.ZERO_PARTS,
        "disp": menu.DISPERSIONS,
        "correlation": RESIDUALS,
        "container": columns.TABLES,
    }
    for name, table in tables.items():
        assert not set(table) - {getattr(case, name) for case in cases}, name
    assert {(case.kind, case.method) for case in cases} == {(k, m) for k in menu.METHODS for m in menu.METHODS[k]}
    assert {bar[0] for case in cases for bar in bars(case.random)} == set(STRUCTURES)
    assert {name for case in cases for name in case.arguments} == {"weights", "offset", "exposure"}
    drawn = {columns.TYPES[name][kind] for case in cases for name, kind in case.types.items()}
    assert drawn == {convert for types in columns.TYPES.values() for convert in types.values()}


@pytest.mark.parametrize("layout", menu.RANDOM)
def test_every_layout_can_be_drawn(layout):
    assert draw(0, {"glmm": 1}, {layout: menu.RANDOM[layout]}).random == menu.RANDOM[layout].terms


def test_tables_hold_all_that_is_offered():
    assert {*FAMILIES, *categories.FAMILIES} == {*families.FAMILIES, *families.QUASI}
    assert {*LINKS, *categories.LATENT} == set(links.LINKS)
    assert set(STRUCTURES) == set(effects.STRUCTURES)
    assert set(RESIDUALS) == set(residual.CORRELATIONS)
    assert set(VARIANCE_FUNCTIONS) == set(residual.VARIANCE_FUNCTIONS)


@pytest.mark.parametrize(
    "variant, seed",
    [*(("related", seed) for seed in (1, 3, 5, 6)), ("meta-analysis", 0), ("members", 0), ("members", 1), ("field", 1)],
)
def test_generated_model_with_related_levels(variant, seed):
    case, design = VARIANTS[variant](seed)
    with threadpool_limits(1):
        outcome, reasons = judge(case, design=design)
    assert outcome == "ok", f"{case}: {reasons}"


def test_related_levels_beside_a_crossed_factor_and_correlated_residuals():
    case, design = VARIANTS["related"](580)
    assert "(1|h)" in case.formula and case.correlation
    with threadpool_limits(1):
        assert judge(case, design=design) == ("ok", ())
