"""Stated limits, checked before anything is allocated."""

import os
import sys
from pathlib import Path

FORMULA_LENGTH = 20_000
FORMULA_NESTING = 40
FORMULA_TERMS = 20_000
FACTORS_IN_INTERACTION = 10
COLUMNS = 5_000
BASIS_COLUMNS = 200
EFFECTS_PER_LEVEL = 400
COVARIANCE_PARAMETERS = 1_000
RESIDUAL_VARIANCES = 200
QUADRATURE_NODES = 100
QUADRATURE_GRID = 20_000
MEMORY_VARIABLE = "MIXEDGLM_MEMORY_GB"

_ALWAYS_FITS = 2**26


class LimitError(ValueError):
    """The model is past a stated limit of size or memory."""


def check(what: str, size: float, limit: int, advice: str) -> None:
    if size > limit:
        raise LimitError(f"{what}: {size:,.0f}, and the limit is {limit:,}. {advice}")


def memory_budget() -> float:
    """Bytes that one step may take: half of what this process can have."""
    if stated := os.environ.get(MEMORY_VARIABLE):
        try:
            return float(stated) * 2**30
        except ValueError:
            raise ValueError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {stated!r}.") from None
    if sys.platform == "win32":
        return 8.0 * 2**30
    import resource

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        caps.append(address_space)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        caps.append(int(text))
    return min(caps) / 2


def fits_in_memory(numbers: float) -> bool:
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= memory_budget()


def check_memory(what: str, numbers: float, advice: str) -> None:
    """Refuse a step that would hold `numbers` doubles at once and does not fit."""
    if not fits_in_memory(numbers):
        raise LimitError(
            f"{what} needs {8 * numbers / 2**30:,.1f} GB, and the limit is {memory_budget() / 2**30:,.1f} GB. "
            f"{advice} Set {MEMORY_VARIABLE} to raise the limit."
        )
