"""When a worker should wait awake for the next push. No I/O."""

import math

_SOON = 0.003  # seconds
_SMALL = 4096  # values


class Vigil:
    """A process that runs small members one after another spends its time waiting for replies, and waking an
    idle core can take longer than the reply does. For other traffic, staying awake would only burn CPU."""

    def __init__(self) -> None:
        self.until = -math.inf
        self._last = b"", -1, -math.inf

    def see(self, peer: bytes, member: int, values: int, now: float) -> None:
        (last_peer, last_member, then), self._last = self._last, (peer, member, now)
        if peer == last_peer and member != last_member and values <= _SMALL and now - then < _SOON:
            self.until = now + _SOON
