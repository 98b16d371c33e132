"""Runs a call that is past a limit under a cap of 2 GB and 10 seconds of processor time."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
import numpy as np, pandas as pd, mixedglm as mg
rng, n = np.random.default_rng(0), 200_000
d = pd.DataFrame({name: rng.integers(size, size=n) for name, size in zip("abce", (40_000, 40_000, 3_000, 500))})
d["x"], d["y"] = rng.normal(size=(2, n))
try:
    eval(sys.argv[1])
except mg.LimitError as error:
    print(error)
"""


def refusal(call):
    """The message of the `LimitError` that `call` raises. In its text, `d` is a table of 200,000 rows."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's resource limits")
    # The cap counts address space, of which Arrow's own allocator reserves 1 GB that it never touches.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run([sys.executable, "-c", SCRIPT, call], capture_output=True, text=True, env=environment)
    assert "the limit is" in done.stdout, done.stderr
    return done.stdout
