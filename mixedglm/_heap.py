"""Keeps the allocator from returning a fit's temporaries to the system after every pass over the rows."""

from functools import cache

import numpy as np

# Just under the largest block that moves glibc's thresholds.
_BLOCK_BYTES = 31 * 2**20


@cache
def reuse_freed_memory() -> None:
    """glibc trims free memory beyond twice the largest block yet freed, and each page then faults again.

    Freeing one untouched block has the effect that any array of this size has, and costs nothing on other systems.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
