"""The array types of the offline stage, and the reals of a block."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]


def real_type(double: bool) -> type[np.float32] | type[np.float64]:
    return np.float64 if double else np.float32


def slices(lengths: Sequence[int]) -> list[slice]:
    """Where pieces of these lengths lie, one after the other."""
    return [slice(int(end - length), int(end)) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]
