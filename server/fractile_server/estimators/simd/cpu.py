"""How many cells this CPU updates at once. That changes the speed and never a result or a stored state."""

import numpy as np


def _has_avx512() -> bool:
    """By NumPy's account, since processes that compile nothing should not load the compiler to ask."""
    listed = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return not {"X86_V4", "AVX512_SKX"}.isdisjoint([*listed.get("baseline", ()), *listed.get("found", ())])


LANES = 8 if _has_avx512() else 4
