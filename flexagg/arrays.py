"""Names for the NumPy array types, and read-only arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def frozen(values: ArrayLike) -> Floats:
    """A read-only copy, as floats."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
