"""Each Python package's way from a formula to standard errors. Run as a module, it times one of them.

A contender returns a function that fits and gives the log-likelihood, or None if it cannot fit the workload.
"""

import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import workloads

_BAR = re.compile(r"\s*\+\s*\(([^|()]+)\|(\w+)\)")


def _plain(work):
    return work.zi is None and work.residual is None and work.nagq == 1


def fit_ours(work):
    import mixedglm as mg

    if work.family == "gaussian":
        return mg.lmm(work.formula, work.data, residual=work.residual).fit()
    return mg.glmm(work.formula, work.data, work.family, zi=work.zi).fit(nagq=work.nagq if work.nagq > 1 else None)


def mixedglm(work):
    def run():
        result = fit_ours(work)
        assert result.converged and result.bse_fe.notna().all()
        return result.llf

    return run


def _like_statsmodels(work, mixedlm):
    """One grouping factor, or a second that is nested in it."""
    bars = _BAR.findall(work.formula)
    if work.family != "gaussian" or not _plain(work) or [group for _, group in bars][1:] not in ([], ["pupil"]):
        return None
    options = {"groups": bars[0][1], "re_formula": bars[0][0]}
    if len(bars) > 1:
        options["vc_formula"] = {"pupil": "0 + C(pupil)"}

    def run():
        result = mixedlm(_BAR.sub("", work.formula), work.data, **options).fit()
        assert len(result.bse_fe)
        return result.llf

    return run


def statsmodels(work):
    import statsmodels.formula.api as smf

    return _like_statsmodels(work, smf.mixedlm)


def mixedlm_rs(work):
    import mixedlm_rs

    return _like_statsmodels(work, mixedlm_rs.mixedlm) if len(_BAR.findall(work.formula)) == 1 else None


def glmm(work):
    import glmm

    families = {"gaussian": "gaussian", "poisson": "poisson", "binomial": "binomial", "nbinom2": "negativebinomial"}
    if work.family not in families or work.zi or work.residual:
        return None
    options = {"satterthwaite": False} if work.family == "gaussian" else {"nagq": work.nagq}

    def run():
        result = glmm.fit(work.data, work.formula, families[work.family], **options)
        assert len(result.se)
        return result.loglik

    return run


def mixedlm(work):
    import mixedlm

    if work.family not in ("gaussian", "poisson", "binomial", "nbinom2") or not _plain(work):
        return None

    def run():
        if work.family == "gaussian":
            result = mixedlm.lmer(work.formula, work.data)
        elif work.family == "nbinom2":
            result = mixedlm.glmer_nb(work.formula, work.data)
        else:
            result = mixedlm.glmer(work.formula, work.data, getattr(mixedlm.families, work.family.capitalize())())
        assert len(result.vcov())
        return float(result.logLik().value)

    return run


def gpboost(work, method="cholesky"):
    """Random intercepts only. It has no REML, so its Gaussian log-likelihood is not comparable."""
    import formulaic
    import gpboost

    bars, likelihoods = _BAR.findall(work.formula), {"poisson": "poisson", "binomial": "bernoulli_logit"}
    if method == "iterative":
        likelihoods["gaussian"] = "gaussian"
    is_crossed = len(bars) > 1 and all(effects == "1" for effects, _ in bars)
    if work.family not in likelihoods or not _plain(work) or (method == "iterative" and not is_crossed):
        return None
    # The fastest settings found that keep its estimates. A looser solve loses a generalized model's standard errors.
    tuned = {"num_rand_vec_trace": 8, "cg_delta_conv": 1.0 if work.family == "gaussian" else 0.1}

    def run():
        y, x = formulaic.model_matrix(_BAR.sub("", work.formula), work.data, output="numpy")
        groups = work.data[[group for _, group in bars]].to_numpy()
        model = gpboost.GPModel(group_data=groups, likelihood=likelihoods[work.family], matrix_inversion_method=method)
        model.fit(y=np.ravel(y), X=np.asarray(x), params=tuned if method == "iterative" else None)
        assert len(model.get_coef(std_err=True))
        return -model.get_current_neg_log_likelihood()

    return run


CONTENDERS = {
    "mixedglm": mixedglm,
    "MixedLM": statsmodels,
    "glmm": glmm,
    "mixedlm": mixedlm,
    "mixedlm-rs": mixedlm_rs,
    "gpboost": gpboost,
    "gpboost-cg": lambda work: gpboost(work, "iterative"),
}


def best_time(run, budget=2.0):
    """The shortest of as many runs as fit in `budget` seconds, or of a few longer ones, and the last result.

    The first run of a large model also pays for the first use of its memory.
    """
    times = []
    while sum(times) < budget * {1: 20, 2: 5}.get(len(times), 1) and len(times) < 200:
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    return min(times), value


def peak_megabytes():
    """On Linux, `ru_maxrss` starts from the parent's peak, so the kernel's own figure is read."""
    if sys.platform == "linux":
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(contender, name, size, seed):
    work = workloads.load(name, float(size), int(seed))
    try:
        run = CONTENDERS[contender](work)
    except ImportError:
        run = None
    if run is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, llf = best_time(run)
        print(json.dumps({"seconds": seconds, "llf": float(llf), "peak": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
