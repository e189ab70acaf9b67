"""Names for the array types. A docstring gives each array's axes."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Index = NDArray[np.int64]

TINY = 1e-150
"""Added to a divisor that may be zero: far below any measurement, yet its inverse is finite."""
