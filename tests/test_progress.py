"""The display of a long fit's progress."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import mixedglm as mg
from mixedglm import _progress
from mixedglm.inference.resampling.replicates import run_chunks

FORMULA = "Reaction ~ Days + (Days|Subject)"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """What a call writes to a stream, when no fit is too short for a display."""

    def run(call, stream=Terminal, delay=0.0):
        monkeypatch.setattr(_progress, "SECONDS_BEFORE_PROGRESS", delay)
        monkeypatch.setattr(_progress, "find_spec", lambda name: None)
        # A test runner may itself be a worker.
        monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
        monkeypatch.setattr(sys, "stderr", stream())
        call()
        return sys.stderr.getvalue()

    return run


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_long_fit_shows_its_progress_and_then_clears_it(shown, sleepstudy, stream):
    text = shown(mg.lmm(FORMULA, sleepstudy).fit, stream)
    assert "Fitting: 0 s, evaluation 1" in text
    assert "\n" not in text and not text.rstrip("\r").split("\r")[-1].strip()


def test_the_display_follows_the_search(shown, sleepstudy, monkeypatch):
    from tqdm import tqdm

    monkeypatch.setattr(tqdm, "update", tqdm.refresh)
    text = shown(mg.glmm("round(Reaction) ~ Days + (1|Subject)", sleepstudy, "poisson").fit)
    assert "evaluation 3" in text and "left to gain" in text


def test_standard_errors_and_the_stand_in_show_progress(shown, sleepstudy):
    fit = mg.lmm(FORMULA, sleepstudy).fit()
    assert "Standard errors" in shown(lambda: fit.bse)
    assert "Fitting" in shown(mg.MixedLM.from_formula("Reaction ~ Days", sleepstudy, groups="Subject").fit)


def test_silent_when_short_or_unwatched_or_in_a_worker(shown, sleepstudy):
    fit = mg.lmm(FORMULA, sleepstudy).fit
    assert shown(fit, delay=1e9) == ""
    assert shown(fit, io.StringIO) == ""
    with ThreadPoolExecutor(1) as pool:
        assert shown(lambda: pool.submit(fit).result()) == ""


def test_silent_in_replicates_and_refits(shown, sleepstudy):
    model = mg.lmm(FORMULA, sleepstudy)
    fit = model.fit()
    assert shown(lambda: run_chunks([lambda: [model.fit().bse]], 1, None, progress=False)) == ""
    assert shown(lambda: fit.profile("Days").conf_int()) == ""
    assert "1/1" in shown(lambda: run_chunks([lambda: [model.fit()]], 1, None, progress=True))


def test_a_fit_needs_no_stderr(sleepstudy, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert mg.lmm(FORMULA, sleepstudy).fit().converged
