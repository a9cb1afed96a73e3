"""NumPy's .npy files, which hold one array with no name, and .npz archives."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fractile_server.readers.variables import Request, Variable, name_dims

NAME = "NumPy"
_SIGNATURE = b"\x93NUMPY"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(_SIGNATURE) or path.suffix.lower() in (".npy", ".npz")


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        arrays = {name: loaded[name] for name in loaded.dtype.names} if loaded.dtype.names else {"": loaded}
    else:
        with loaded:
            wanted = [name for name in loaded if name in request.names]
            arrays = {name: loaded[name] for name in wanted or loaded}
    yield {name: Variable(array, name_dims([None] * array.ndim)) for name, array in arrays.items()}
