"""The results from R that reference/generate.R stored."""

import json
from pathlib import Path

import numpy as np

R = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
TESTED = "y ~ x + f*arm + (x|g)"


def stored(*keys):
    value = R
    for key in keys:
        value = value[key]
    return np.array(value, float)
