"""Read-only arrays, for values that must not change."""

import numpy as np
from numpy.typing import ArrayLike

from flexagg.arrays import Floats


def frozen(values: ArrayLike) -> Floats:
    """A read-only copy, as floats."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
