"""`mg.mixedlm` beside `smf.mixedlm`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.mixed_linear_model import MixedLMParams

import mixedglm as mg

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
D = panel()
MODELS = {
    "intercept": {"groups": "g"},
    "array of groups": {"groups": D["g"]},
    "slope": {"groups": "g", "re_formula": "~x"},
    "components": {"groups": "site", "re_formula": "1", "vc_formula": {"member": "0 + C(g)", "slope": "0 + x"}},
    "components alone": {"groups": "site", "vc_formula": {"member": "0 + C(g)"}},
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_one_word_moves_a_script(name, reml):
    ours = mg.mixedlm("y ~ x + z", D, **MODELS[name]).fit(reml=reml)
    theirs = smf.mixedlm("y ~ x + z", D, **MODELS[name]).fit(reml=reml, method=["bfgs"], gtol=1e-9)
    assert theirs.llf - 1e-8 <= ours.llf < theirs.llf + 1e-4
    pd.testing.assert_series_equal(ours.fe_params, theirs.fe_params, atol=1e-3)
    assert list(ours.cov_re.index) == list(theirs.cov_re.index) and list(ours.random_effects) == list(
        theirs.random_effects
    )
    for member in ("cov_re", "vcomp", "scale", "fittedvalues"):
        assert_allclose(getattr(ours, member), getattr(theirs, member), atol=2e-3)
    pd.testing.assert_series_equal(ours.random_effects[3], theirs.random_effects[3], atol=2e-3)
    pd.testing.assert_frame_equal(ours.random_effects_cov[3], theirs.random_effects_cov[3], atol=2e-3)
    assert_allclose(ours.predict(D, re=False), theirs.predict(D), atol=2e-3)


def test_fit_takes_the_usual_arguments():
    model, expected = mg.mixedlm("y ~ x", D, groups="g", re_formula="~x"), mg.lmm("y ~ x + (x|g)", D).fit()
    start = smf.mixedlm("y ~ x", D, groups="g", re_formula="~x").fit().params_object
    for options in ({"method": ["lbfgs"]}, {"start_params": start}, {"maxiter": 500, "full_output": False}):
        assert model.fit(**options).llf == pytest.approx(expected.llf)
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    assert model.fit(free=free).llf == pytest.approx(mg.lmm("y ~ x + (x||g)", D).fit().llf)
    with pytest.raises(ValueError, match="cov_pen"):
        model.fit(cov_pen=object())


def test_tables_take_statsmodels_results_beside_ours():
    fits = [mg.lmm("y ~ x + (1|g)", D).fit(), smf.mixedlm("y ~ x", D, groups="g").fit(), smf.ols("y ~ x", D).fit()]
    assert summary_col(fits, stars=True).tables[0].loc["x"].tolist() == [f"{fit.params['x']:.4f}***" for fit in fits]
    assert mg.model_table(*fits).to_frame().loc["x"].tolist() == [f"{fit.params['x']:.3f}" for fit in fits]
