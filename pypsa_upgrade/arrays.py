"""Names for the array types used throughout."""

from typing import Any

from numpy.typing import NDArray

Bools = NDArray[Any]
Ints = NDArray[Any]
Floats = NDArray[Any]
Complexes = NDArray[Any]
