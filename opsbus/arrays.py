"""The array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def replaced(array: Floats, positions: Ints, values: Floats) -> Floats:
    """A copy with new values at these positions."""
    copy = array.copy()
    copy[positions] = values
    return copy
