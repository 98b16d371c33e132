"""Runs calls that are past a limit, each under a cap of 2 GB and 6 seconds of processor time."""

import os
import subprocess
import sys
from functools import cache

import pytest

# Each call runs in a fork, so that the imports are paid for once and a call that hits a cap takes no other with it.
SCRIPT = """
import os, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import numpy as np, pandas as pd, mixedglm as mg
rng, n = np.random.default_rng(0), 200_000
d = pd.DataFrame({name: rng.integers(size, size=n) for name, size in zip("abce", (40_000, 40_000, 3_000, 500))})
d["x"], d["y"] = rng.normal(size=(2, n))
for call in sys.argv[1:]:
    if not os.fork():
        resource.setrlimit(resource.RLIMIT_CPU, (6, 6))
        try:
            eval(call)
        except mg.LimitError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
    print(end="\\0", flush=True)
"""


@cache
def _run(*calls):
    # The cap counts address space, of which Arrow's own allocator reserves 1 GB that it never touches.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run([sys.executable, "-c", SCRIPT, *calls], capture_output=True, text=True, env=environment)
    return dict(zip(calls, done.stdout.split("\0"))), done.stderr


def refusal(calls, name):
    """The message of the `LimitError` that `calls[name]` raises. In its text, `d` is a table of 200,000 rows."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's resource limits")
    messages, errors = _run(*calls.values())
    message = messages.get(calls[name], "")
    assert "the limit is" in message, errors
    return message
