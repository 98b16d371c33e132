"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
# A quantity that is either one number for all rows or one per row.
PerRow: TypeAlias = Any
# One number, or in a batch one for each response.
PerResponse: TypeAlias = Any
