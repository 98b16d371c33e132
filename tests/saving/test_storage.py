"""Saved fits. `saved/` holds files of every format version, beside what the fits gave before they were saved."""

import dataclasses
import decimal
import json
import os
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel
from zoo import data_of, fitted

import mixedglm as mg
from mixedglm.saving import file, migrations, schema, without_rows
from mixedglm.saving.codecs import Record

SAVED = Path(__file__).parents[1] / "saved"
FILES = sorted(SAVED.glob("v*/*.mg"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_version_open_whole(path):
    name = path.name.split(".")[0]
    result, held = mg.load(path), json.loads(path.with_name("held.json").read_text())[name]
    assert result.params.to_dict() == held["params"]
    assert_allclose(result.bse, held["bse"], rtol=1e-4)
    assert_allclose(result.df_fe.clip(upper=1e9), held["df_fe"], rtol=1e-4)
    assert_allclose(result.ranef()["value"].head().astype(float), held["ranef"], atol=1e-6)
    assert_allclose(result.predict(data_of(name).head()), held["predict"], rtol=1e-6)
    assert result.params.index[-1] in str(result.summary())
    assert np.isfinite(result.emmeans().table["se"]).all()
    assert np.isfinite(result.anova().query("num_df > 0")["pvalue"]).all()
    if "bare" not in path.name:
        assert_allclose(result.fittedvalues.head(), held["predict"], rtol=1e-6)


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(members["fit.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def test_every_version_has_files_and_a_migration():
    assert {path.parent.name for path in FILES} == {f"v{version + 1}" for version in range(file.VERSION)}
    assert set(migrations.MIGRATIONS) == set(range(1, file.VERSION))


def test_the_schema_leaves_out_no_field():
    """A field that is added to one of these classes needs a key, unless reading works it out."""
    worked_out = {"Part": {"prefix", "outcomes", "is_joint"}, "RandomTerm": {"levels"}, "Spec": {"request"}}
    worked_out |= {"Fit": {"design", "settings", "memo"}, "Design": {"spec", "table", "kriging"}}
    # Only the refits inside a permutation test go without restarts, and they are never kept.
    worked_out |= {"Settings": {"cluster_column", "restarts"}}
    records = [item for module in (schema, without_rows) for item in vars(module).values() if isinstance(item, Record)]
    owners = {schema.LEARNT: schema.Spec, schema.ESTIMATES: schema.Fit, schema.OBSERVATIONS: schema.Design}
    for record in records:
        owner = owners.get(record, record.build)
        if dataclasses.is_dataclass(owner) or hasattr(owner, "_fields"):
            fields = set(getattr(owner, "_fields", None) or owner.__dataclass_fields__)
            saved = {attribute for attribute, _ in record.attributes.values()}
            assert fields - saved == worked_out.get(owner.__name__, set()), owner


def test_the_document_is_in_the_users_terms(tmp_path):
    fitted("zinb").save(tmp_path / "fit.mg", remove_data=True)
    document = document_of(tmp_path / "fit.mg")
    assert document["model"]["formula"] == "inflated ~ x + f + (1|g)" and document["options"]["approx"] == "laplace"
    assert document["model"]["predictors"]["zi"]["terms"] == [[], ["z"]]
    assert document["learnt from the data"]["variables"]["f"]["levels"] == {"objects": ["a", "b", "c"]}
    assert [item["name"] for item in document["estimates"]["parameters"]] == list(fitted("zinb").params.index)


def test_a_missing_key_has_its_default_and_an_unknown_one_asks_for_an_upgrade(tmp_path):
    fitted("slope").save(path := tmp_path / "fit.mg")
    rewrite(path, lambda document: document["options"].pop("nagq"))
    assert_allclose(mg.load(path).bse, fitted("slope").bse)
    rewrite(path, lambda document: document["model"].update(pedigree=[]))
    with pytest.raises(mg.FormatError, match="'pedigree', from a newer mixedglm"):
        mg.load(path)


def test_what_expressions_learnt_and_the_callers_constants_survive(tmp_path):
    data = panel()
    data["when"] = pd.Timestamp("2024-03-30", tz="Europe/Oslo") + pd.to_timedelta(7 * data["t"], "h")
    data["grade"] = pd.Categorical(data["f"], ["c", "a", "b"], ordered=True)
    formula = "y ~ I((when - when.min()).dt.days) + I(when.dt.hour > cut) + I(grade > 'a') + dummy(arm) + (1|g)"
    result = mg.lmm(formula, data, eval_env={"cut": 10}).fit()
    result.save(tmp_path / "fit.mg", remove_data=True)
    assert_allclose(mg.load(tmp_path / "fit.mg").predict(data.tail(3)), result.fittedvalues.tail(3))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions_and_its_links(mode, tmp_path):
    target, link = tmp_path / "fit.mg", tmp_path / "latest.mg"
    target.touch()
    target.chmod(mode)
    link.symlink_to(target)
    fitted("lm").save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == mode and mg.load(target).llf == fitted("lm").llf


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_summarises_and_predicts(remove_data, tmp_path):
    result = fitted("splines")
    result.save(tmp_path / "fit.mg", remove_data)
    panel().head().to_json(tmp_path / "new.json", double_precision=15)
    script = (
        "import mixedglm as mg, pandas as pd; fit = mg.load('fit.mg'); print(fit.summary());"
        "print(fit.predict(pd.read_json('new.json')).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert str(result.summary()) in printed
    assert_allclose(json.loads(printed.splitlines()[-1]), result.fittedvalues.head())


@pytest.mark.parametrize(
    "build", [mg.lmm, mg.poisson_gamma, lambda *given, **named: mg.glmm(*given, "nbinom2", **named)]
)
def test_remove_data_leaves_no_rows(build, tmp_path):
    data = panel(times=60).rename(index="patient {}".format)
    result = build("over ~ scale(x) + f + (1|g)", data, weights=data["w"]).fit(cov_type="CR1")
    result.save(tmp_path / "fit.mg", remove_data=True)
    with zipfile.ZipFile(tmp_path / "fit.mg") as archive:
        assert b"patient" not in archive.read("fit.json")
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert max(max(array.shape, default=0) for array in arrays) <= 24
    assert len(result.resid) == len(data)
    for loaded in (mg.load(tmp_path / "fit.mg"), result.remove_data() or result):
        with pytest.raises(ValueError, match="needs the rows"):
            loaded.simulate()


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.date_range("2020-01-01", periods=n, tz="Europe/Oslo", name="when"),
        lambda n: pd.date_range("2020-01-01", periods=n, tz="+05:30"),
        lambda n: pd.period_range("2020-01", periods=n, freq="M"),
        lambda n: pd.timedelta_range("1h", periods=n),
        lambda n: pd.interval_range(0, n),
        lambda n: pd.interval_range(0, n, closed="left"),
        lambda n: pd.Index([-np.inf, np.inf, "a", *range(n - 3)]),
        lambda n: pd.CategoricalIndex(np.arange(n) % 3, [2, 0, 1], ordered=True),
        lambda n: pd.Index(pd.date_range("2020-01-01", periods=n).date),
        lambda n: pd.Index(pd.date_range("2020-01-01", periods=n, freq="min").time),
        lambda n: pd.Index([uuid.UUID(int=at) if at % 2 else decimal.Decimal(at) for at in range(n)]),
        lambda n: pd.Index([(at, b"a") for at in range(n)], tupleize_cols=False),
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 7, [f"r{at}" for at in range(n)]], names=["a", "b"]),
    ],
)
def test_row_labels_survive(index, tmp_path):
    data = panel()
    result = mg.lmm("y ~ x + (1|g)", data.set_axis(index(len(data)))).fit()
    result.save(tmp_path / "fit.mg")
    pd.testing.assert_series_equal(mg.load(tmp_path / "fit.mg").resid, result.resid, check_freq=False)


def test_a_dateutil_zone_keeps_its_clock(tmp_path):
    index = pd.date_range("2020-03-01", periods=len(panel()), tz="dateutil/Europe/Oslo")
    mg.lmm("y ~ x", panel().set_axis(index)).fit().save(tmp_path / "fit.mg")
    assert list(mg.load(tmp_path / "fit.mg").resid.index.map(str)) == list(index.map(str))


def test_a_function_of_the_callers_is_given_back_by_name(tmp_path):
    def twice(values):
        return 2 * values

    result = mg.lmm("y ~ twice(x) + (1|g)", panel()).fit()
    result.save(tmp_path / "fit.mg")
    with pytest.raises(ValueError, match="'twice'"):
        mg.load(tmp_path / "fit.mg").predict(panel())
    assert_allclose(mg.load(tmp_path / "fit.mg", {"twice": twice}).predict(panel()), result.fittedvalues)


def test_any_damage_is_a_clear_error_or_harmless(tmp_path):
    whole, path, rng = (SAVED / "v1" / "crossed.mg").read_bytes(), tmp_path / "fit.mg", np.random.RandomState(0)
    expected = mg.load(SAVED / "v1" / "crossed.mg").params
    for content in (b"", b"not a fit", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(mg.FormatError, match="fit.mg.* is damaged"):
            mg.load(path)
    for at in rng.randint(len(whole), size=150):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert mg.load(path).params.equals(expected)
        except mg.FormatError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize("key", ["kind", "family", "link", "random term", "residual correlation"])
def test_a_newer_kind_of_model_asks_for_an_upgrade(tmp_path, key):
    def change(document):
        model = document["model"]
        term = model["predictors"]["mean"]["random terms"][0]
        if key == "random term":
            term["structure"] = "novel"
        else:
            model[key] = term | {"structure": "novel"} if key == "residual correlation" else "novel"

    fitted("slope").save(path := tmp_path / "fit.mg")
    rewrite(path, change)
    with pytest.raises(mg.FormatError, match="'novel', from a newer mixedglm"):
        mg.load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.mg", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "mixedglm-fit", "version": file.VERSION + 1}))
    with pytest.raises(mg.FormatError, match="newer mixedglm"):
        mg.load(tmp_path / "fit.mg")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    fitted("lm").save(tmp_path / "fit.mg")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted("slope").save(tmp_path / "fit.mg")
    assert os.listdir(tmp_path) == ["fit.mg"] and mg.load(tmp_path / "fit.mg").llf == fitted("lm").llf


def test_the_deviance_and_caic_are_saved_under_their_names(tmp_path):
    expected = smf.ols("y ~ x", panel()).fit()
    mg.lmm("y ~ x", panel()).fit(reml=False).save(path := tmp_path / "fit.mg", remove_data=True)
    loaded, (saved,) = mg.load(path), [part for part in document_of(path).values() if "caic" in str(part)]
    assert [loaded.deviance, saved["deviance"]] == pytest.approx([expected.ssr] * 2)
    assert [loaded.caic, saved["caic"]] == pytest.approx([expected.aic + 2] * 2)


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    result = mg.lmm("Reaction ~ Days", mg.datasets.load("sleepstudy")).fit()
    path = tmp_path / "absent" / "fit.mg"
    with pytest.raises(FileNotFoundError) as caught:
        result.save(path)
    assert caught.value.filename == str(path)
