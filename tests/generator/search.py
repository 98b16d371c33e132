"""A plain BFGS ascent, which steps back from points that have no likelihood."""

from copy import copy

import numpy as np


def climb(likelihood, start, to_beat, iterations=100):
    """The highest value reached from the parameters `start`, and the likelihood as it stood there.

    That keeps the mode of the effects that gave the value, which evaluating the point anew may not find.
    """
    design, searched = likelihood.design, likelihood.searched
    free = design.free(start)

    def value_at(free):
        try:
            return np.nan_to_num(likelihood.value(design.values(free[None])[0]), nan=-np.inf, neginf=-np.inf)
        except np.linalg.LinAlgError:
            return -np.inf

    value, top = value_at(free), copy(likelihood)
    if not np.isfinite(value) or not len(searched):
        return value, top
    gradient, inverse = likelihood.gradient(free, value), np.eye(len(searched)) * 2 / len(design.y)
    for _ in range(iterations):
        step = inverse @ gradient
        # Stop at the top, or once what is left to gain falls far short of what would matter.
        if not step @ gradient > max(1e-7, min(1e-3 * (to_beat + 2e-3 - value), 1e-3)):
            break
        step /= max(np.abs(step).max(), 1)
        for _ in range(12):
            moved = free.copy()
            moved[searched] += step
            if (higher := value_at(moved)) > value + 1e-4 * step @ gradient:
                break
            step /= 3
        else:
            break
        top = copy(likelihood)
        turned = likelihood.gradient(moved, higher)
        change = gradient - turned
        if (curvature := step @ change) > 0:
            keep = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = keep @ inverse @ keep.T + np.outer(step, step) / curvature
        else:
            inverse = 2 * inverse
        free, value, gradient = moved, higher, turned
    return value, top
