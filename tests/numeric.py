"""Central differences."""

import numpy as np


def derivative(function, at, step=1e-5):
    """A row for each element of `at`."""
    at = np.asarray(at, float)
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])
