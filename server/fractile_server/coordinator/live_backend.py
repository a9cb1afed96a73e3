"""The API's view of a running study."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from fractile_protocol.errors import UnavailableError
from fractile_server.coordinator.admission import Admission
from fractile_server.coordinator.checkpointer import Checkpointer
from fractile_server.coordinator.event_loop import EventLoop
from fractile_server.coordinator.pool import Pool, Reply
from fractile_server.members.registry import Registry
from fractile_server.query.backend import Status
from fractile_server.state.plan import Span
from fractile_server.state.progress import Progress
from fractile_server.state.query import Part, Query
from fractile_server.storage.checkpoint import Checkpoint
from fractile_server.storage.folder import StateFolder


class LiveBackend:
    def __init__(
        self,
        folder: StateFolder,
        registry: Registry,
        pool: Pool,
        checkpointer: Checkpointer,
        admission: Admission,
        board: EventLoop,
    ) -> None:
        self.folder, self.registry = folder, registry
        self._pool, self._checkpointer, self._admission, self._board = pool, checkpointer, admission, board

    def owners(self, field: int) -> list[Span]:
        return [owned[field] for owned in self._checkpointer.owned]

    def ask(self, owner: int, query: Query) -> Callable[[], Part]:
        ids = [] if isinstance(query.cells, tuple) else [query.cells.tobytes()]
        sent = query._replace(cells=(0, 0)) if ids else query
        future = self._pool.call(self._pool.up(owner), "read", sent, ids)

        def wait() -> Part:
            (shape, counts), (values,) = future.result()
            return Part(np.frombuffer(values, np.float64).reshape(shape), counts)

        return wait

    def outages(self) -> list[str]:
        pool = self._pool
        return [pool.trouble(slot) for slot in range(len(pool.slots)) if pool.state(slot) != "up"]

    def status(self, progress: bool) -> Status:
        pool, latest = self._pool, self._checkpointer.latest
        status = Status(live=True, checkpoint=latest, progress=Progress() if progress else None)
        status.running = [run.member for run in list(self._admission.runs.values())]
        status.doubts.update(latest.manifest.doubts if latest else ())
        status.warnings = [*self.folder.warnings, *filter(None, [self._checkpointer.failure])]
        asked: dict[int, Future[Reply]] = {
            worker.slot: pool.call(worker, "status", progress)
            for worker in list(pool.slots)
            if worker and worker.ready
        }
        tallies = Counter({"refused": self._board.refused})
        for slot in range(len(pool.slots)):
            try:
                own, doubts, parts = asked[slot].result()[0]
            except (KeyError, UnavailableError):
                own, doubts, parts, status.progress = {}, [], None, None
                status.outages.append(pool.trouble(slot))
            if status.progress:
                status.progress.merge(Progress.decode(parts))
            status.doubts.update((field, kind) for field, kind in doubts)
            status.workers.append(self._describe(slot, own))
            tallies.update(status.workers[-1]["tallies"])
        status.tallies = dict(tallies)
        return status

    def _describe(self, slot: int, tallies: dict[str, int]) -> dict[str, Any]:
        pool, worker = self._pool, self._pool.slots[slot]
        described = {
            "index": slot,
            "state": pool.state(slot),
            "restarts": pool.restarts[slot],
            "tallies": tallies,
        }
        if worker is None:
            return described
        pulse = worker.pulse
        where = {"host": pulse.host, "pid": pulse.pid, "address": pulse.address}
        return described | where | {"values_per_second": worker.rate, "tallies": tallies or pulse.tallies}

    def checkpoint(self) -> Checkpoint:
        self._checkpointer.request().result()
        assert self._checkpointer.latest
        return self._checkpointer.latest
