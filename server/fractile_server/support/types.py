"""Type aliases that several layers use."""

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | memoryview
Floats = NDArray[np.float64]
