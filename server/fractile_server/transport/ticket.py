"""A ticket: what the coordinator tells workers about a member, by way of the member's own pushes."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fractile_protocol import limits
from fractile_protocol.errors import RefusedError


def encode_ticket(number: int, weights: NDArray[np.float64]) -> bytes:
    return number.to_bytes(8, "little") + weights.astype("<f8").tobytes()


@lru_cache(128)  # every message of a member has the same one
def decode_ticket(ticket: bytes, views: int, terms: int = 0) -> tuple[int, NDArray[np.float64]]:
    """The member's number; and its weight in each view, followed by its terms in the sensitivity fit."""
    number = int.from_bytes(ticket[:8], "little")
    if len(ticket) == 8 * (1 + views + terms) and number < limits.MEMBERS:
        weights = np.frombuffer(ticket, "<f8")[1:].copy()
        weights.flags.writeable = False
        if not len(weights) or (np.isfinite(weights).all() and weights[:views].min(initial=0) >= 0):
            return number, weights
    raise RefusedError("the ticket is not one that this study's coordinator gave")
