"""Stated limits, checked before anything is allocated."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

FORMULA_LENGTH = 20_000
FORMULA_NESTING = 40
FORMULA_TERMS = 20_000
FACTORS_IN_INTERACTION = 10
COLUMNS = 5_000
BASIS_COLUMNS = 200
EFFECTS_PER_LEVEL = 400
COVARIANCE_PARAMETERS = 1_000
RESIDUAL_VARIANCES = 200
ARMA_ORDER = 24
ORDINAL_CATEGORIES = 200
MULTINOMIAL_CATEGORIES = 20
QUADRATURE_NODES = 100
QUADRATURE_GRID = 20_000
MULTIVARIATE_T = 500
MEMORY_VARIABLE = "MIXEDGLM_MEMORY_GB"

_ALWAYS_FITS = 2**26


class LimitError(ValueError):
    """The model is past a stated limit of size or memory.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.lmm("Reaction ~ poly(Days, 500)", mg.datasets.load("sleepstudy"))
    Traceback (most recent call last):
        ...
    mixedglm._limits.LimitError: Columns of a polynomial or spline: 500, and the limit is 200. Use fewer.
    """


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
    return min([*caps, *cgroup_limits(Path("/"))]) / 2


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of all that hold it, in either version."""
    own = {"": "/", "memory": "/"}
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own[controllers] = path
    for controllers, path in own.items():
        # A container sees its own group at the top of the mount, whatever path the host knows it by.
        group, mount = PurePosixPath(path.lstrip("/")), root / "sys/fs/cgroup" / controllers
        for folder in (group, *group.parents):
            if (text := _text(mount / folder / ("memory.limit_in_bytes" if controllers else "memory.max"))).isdigit():
                yield int(text)


def fits_in_memory(numbers: float) -> bool:
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= memory_budget()


def check_memory(what: str, numbers: float, advice: str) -> None:
    """Refuse a step that would hold `numbers` doubles at once and does not fit."""
    if not fits_in_memory(numbers):
        raise LimitError(
            f"{what} needs {8 * numbers / 2**30:,.1f} GB, and the limit is {memory_budget() / 2**30:,.1f} GB. "
            f"{advice} Set {MEMORY_VARIABLE} to raise the limit."
        )
