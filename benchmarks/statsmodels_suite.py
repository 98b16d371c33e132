"""Run the installed statsmodels' own tests of MixedLM on `mixedglm.MixedLM`.

    python -m benchmarks.statsmodels_suite [pytest options]

The `smw` tests are left out: they test private helpers of statsmodels' algorithm.
"""

import sys

import pytest
import statsmodels.formula.api as smf
from statsmodels.regression import mixed_linear_model

import mixedglm as mg

if __name__ == "__main__":
    mixed_linear_model.MixedLM, smf.mixedlm = mg.MixedLM, mg.MixedLM.from_formula
    options = ["-q", "-p", "no:cacheprovider", "-k", "not smw", *sys.argv[1:]]
    sys.exit(pytest.main(["--pyargs", "statsmodels.regression.tests.test_lme", *options]))
