"""Designs of other sizes keep their balance."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulated import panel

import mixedglm as mg
from mixedglm.inference.planning import balance


def grid(**sizes):
    return pd.DataFrame(itertools.product(*map(range, sizes.values())), columns=list(sizes))


def plan_for(formula, design, **options):
    names = mg.lmm(formula, design.assign(y=np.sin(np.arange(len(design)))), **options).param_names
    return mg.assume(
        formula, design, {name: 0.2 if name.startswith(("cor", "rho")) else 1 for name in names}, **options
    )


def counts(design, factor, by):
    return design.groupby(by)[factor].nunique().tolist()


@pytest.mark.parametrize("size", [3, 6, 9, 12, 15, 21, 300])
def test_arms_stay_in_proportion(size):
    design = grid(id=12, t=3).assign(arm=lambda d: np.where(d["id"] < 8, "a", "b"), age=lambda d: 7 * d["id"] % 12)
    sized = plan_for("y ~ age + arm*t + (1|id)", design).resize({"id": size}).design
    assert counts(sized, "id", "arm") == [2 * size // 3, size // 3]
    assert (sized.groupby("id")["t"].agg(list).map(tuple) == (0, 1, 2)).all()


@pytest.mark.parametrize("size", [6, 8, 10, 20, 22])
def test_a_factorial_keeps_its_margins_and_cells(size):
    design = grid(id=16, t=2).assign(a=lambda d: d["id"] // 8, b=lambda d: d["id"] // 4 % 2)
    sized = plan_for("y ~ a*b + (1|id)", design).resize({"id": size}).design
    assert counts(sized, "id", "a") == counts(sized, "id", "b") == [size // 2] * 2
    assert np.ptp(counts(sized, "id", ["a", "b"])) == (size % 4 > 0)


def test_a_covariate_keeps_its_mean_and_spread():
    design = grid(id=40, t=2).assign(age=lambda d: 20.0 + d["id"])
    age = plan_for("y ~ age + (1|id)", design).resize({"id": 10}).design["age"]
    assert age.mean() == pytest.approx(39.5, abs=1) and age.std(ddof=0) == pytest.approx(11.54, rel=0.1)


@pytest.mark.parametrize(("subjects", "items"), [(4, 4), (10, 6), (20, 14)])
def test_crossed_factors_stay_crossed_and_counterbalanced(subjects, items):
    design = grid(subject=8, item=8).assign(primed=lambda d: (d["subject"] // 4 + d["item"] // 4) % 2)
    plan = plan_for("y ~ primed + (1|subject) + (1|item)", design)
    sized = plan.resize({"subject": subjects, "item": items}).design
    assert_array_equal(pd.crosstab(sized["subject"], sized["item"]), np.ones((subjects, items)))
    assert (sized.groupby("subject")["primed"].mean() == 0.5).all()
    assert (sized.groupby("item")["primed"].mean() == 0.5).all()


def test_nested_levels_come_with_their_parent():
    design = grid(room=12, pupil=2).assign(school=lambda d: d["room"] // 3, arm=lambda d: d["room"] // 6)
    plan = plan_for("y ~ arm + (1|school) + (1|room)", design)
    assert counts(plan.resize({"school": 10}).design, "room", "school") == [3] * 10
    assert plan.resize({"school": 10}).design["room"].nunique() == 30
    assert counts(plan.resize({"room": 20}).design, "room", "school") == [5] * 4
    assert counts(plan.resize({"room": 12, "school": 6}).design, "room", "school") == [2] * 6
    with pytest.raises(ValueError, match="leave 4 levels of 'school', not 6"):
        plan.resize({"room": 4, "school": 6})


@pytest.mark.parametrize(
    ("levels", "rows"),
    [({"school": 6}, None), ({"room": 5}, None), ({"school:room": 20}, None), ({"school": 2}, {"school:room": 5})],
)
def test_the_shown_design_is_the_one_that_is_simulated(levels, rows):
    """The labels of the rooms start again in each school."""
    design = grid(school=4, room=3, t=2)
    sized = plan_for("y ~ t + (1|school/room)", design).resize(levels, rows)
    again = mg.assume("y ~ t + (1|school/room)", sized.design, sized.params)
    assert repr(again) == repr(sized)
    everything = np.arange(len(sized.design))
    ours, theirs = (own._model.likelihood.marginal_covariance(own._model.x, everything) for own in (sized, again))
    assert_allclose(ours, theirs, atol=1e-10)


def test_rows_within_levels():
    design = grid(id=6, condition=2, repeat=3)
    plan = plan_for("y ~ condition + (1|id)", design)
    for rows in (2, 4, 10, 12):
        sized = plan.resize(rows={"id": rows}).design
        assert_array_equal(pd.crosstab(sized["id"], sized["condition"]), np.full((6, 2), rows // 2))
    assert plan.resize(rows={"id": 3}).design["condition"].mean() == pytest.approx(0.5, abs=0.06)
    assert plan.resize(rows={"condition": 30}).design.groupby("id").size().tolist() == [10] * 6
    assert plan.resize(rows=24).design.groupby(["id", "condition"]).size().tolist() == [2] * 12


def test_an_effect_for_each_row_stays_so():
    design = grid(id=4, t=3).assign(row=range(12))
    plan = mg.assume("y ~ t + (1|id) + (1|row)", design, [0, 0, 1, 1], "poisson")
    assert "20 observations; 4 levels of id; 20 levels of row" in repr(plan.resize(rows={"id": 5}))
    assert "24 observations; 4 levels of id; 12 levels of row" in repr(plan.resize(rows={"row": 2}))


def test_transforms_keep_their_meaning():
    design = grid(id=8, t=2).assign(x=lambda d: d["id"] ** 2.0)
    plan = mg.assume("y ~ 0 + scale(x) + (1|id)", design, [1, 0, 1e-9]).resize({"id": 3})
    assert_allclose(plan.simulate(seed=1)[0], (plan.design["x"] - design["x"].mean()) / design["x"].std(), atol=1e-7)


def test_several_responses_keep_their_gaps():
    data = panel(drop=0).assign(y2=lambda d: d["y2"].where(d["t"] > 0))
    pilot = mg.lmm("cbind(y, y2) ~ t + (1|g)", data).fit()
    (plan,) = mg.power(pilot, "y2:t", {"g": 30}, nrep=1, seed=1).plans
    observed = plan.simulate(seed=1)[0].unstack()
    assert observed["y"].notna().all() and observed["y2"].isna().equals(plan.design["t"] == 0) and len(observed) == 150


def test_very_many_levels_are_taken_at_even_steps(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_WORK", 0)
    design = grid(id=60, t=2).assign(arm=lambda d: d["id"] % 3 == 0, site=lambda d: d["id"] % 5)
    sized = plan_for("y ~ arm + (1|site) + (1|id)", design).resize({"id": 90}).design
    assert counts(sized, "id", "arm") == [60, 30] and counts(sized, "id", "site") == [18] * 5


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"levels": {"ID": 5}}, "'ID' is no grouping factor.*levels takes 'id'"),
        ({"levels": {"t": 5}}, "'t' is a predictor"),
        ({"levels": {"id": 1}}, "at least 2"),
        ({"levels": {"id": 4.5}}, "whole number"),
        ({"levels": 5}, "must be a dict"),
        ({"levels": {"id": 2}}, "no longer tell apart the effects of .*'arm'"),
        ({"rows": {"id": 4}}, "one row for each time"),
        ({"rows": {"id": 1}}, "no pair of rows"),
        ({"rows": {"site": 4}}, "rows names 'site'"),
        ({"rows": {"id": 2, "arm": 4}}, "one column"),
        ({"levels": {"id": 10**12}}, "GB"),
    ],
)
def test_impossible_sizes_are_refused(sizes, message):
    design = grid(id=6, t=3).assign(arm=lambda d: np.array(list("abc"))[d["id"] % 3])
    with pytest.raises(ValueError, match=message):
        plan_for("y ~ arm", design, residual="ar1(t|id)").resize(**sizes)
