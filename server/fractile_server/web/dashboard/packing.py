"""Arrays inside the JSON that the page is sent. `static/api.js` unpacks them."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Document = dict[str, Any]


def pack(values: ArrayLike) -> Document:
    """Floats as their bytes. Unlike JSON's numbers, those have a known size and hold NaN and infinity."""
    return {"float64": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}


def pack_integers(values: ArrayLike) -> Document:
    """Compressed, as the differences between neighbours, which are small in an image or in sorted ids."""
    steps = np.diff(np.ravel(values).astype("<u4"), prepend=np.zeros(1, "<u4"))
    return {"uint32": base64.b64encode(zlib.compress(steps.tobytes(), 4)).decode()}
