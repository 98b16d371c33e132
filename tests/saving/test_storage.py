"""Saved fits. `saved/` holds files of every format version, beside what the fits gave before they were saved."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from zoo import data_of, fitted

import mixedglm as mg
from mixedglm.models import storage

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
    assert np.isfinite(result.emmeans().table["se"]).all() and np.isfinite(result.anova()["pvalue"]).all()
    if "bare" not in path.name:
        assert_allclose(result.fittedvalues.head(), held["predict"], rtol=1e-6)


def test_the_records_are_those_of_the_current_version():
    """If this fails the format has changed: raise the version, add a migration and write that version's files."""
    seen = {}

    def note(item):
        if "record" in item:
            seen[item["record"]] = list(item["fields"])
        return item

    for path in SAVED.glob(f"v{storage.VERSION}/*.mg"):
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("fit.json"), object_hook=note)
    assert seen == {name: storage.field_names(record) for name, record in storage.RECORDS.items()}
    assert set(storage.MIGRATIONS) == set(range(1, storage.VERSION))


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
        lambda n: pd.period_range("2020-01", periods=n, freq="M"),
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 7, [f"r{at}" for at in range(n)]], names=["a", "b"]),
    ],
)
def test_row_labels_survive(index, tmp_path):
    data = panel()
    result = mg.lmm("y ~ x + (1|g)", data.set_axis(index(len(data)))).fit()
    result.save(tmp_path / "fit.mg")
    pd.testing.assert_series_equal(mg.load(tmp_path / "fit.mg").resid, result.resid, check_freq=False)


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


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.mg", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "mixedglm-fit", "version": storage.VERSION + 1}))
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
