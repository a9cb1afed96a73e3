"""Moves state between the workers and the disk: it writes checkpoints and restores workers from them.

One thread does both, so a worker is always restored from the newest checkpoint, never past one being written.
"""

import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future

from fractile_protocol.errors import FractileError, StateError, UnavailableError
from fractile_server.coordinator.pool import Pool, Reply, WorkerHandle
from fractile_server.state.chunks import Chunk, Extent, extents
from fractile_server.state.sizing import estimate, shares
from fractile_server.state.store import Store
from fractile_server.storage.checkpoint import Checkpoint, DamagedError, Entry, Summary
from fractile_server.storage.folder import StateFolder
from fractile_server.storage.journal import Journal
from fractile_server.support.iteration import prefetch, round_robin

log = logging.getLogger("fractile.checkpoint")

_UNDER_WAY = 2  # chunks


class Checkpointer:
    def __init__(
        self,
        folder: StateFolder,
        latest: Checkpoint | None,
        journal: Journal,
        pool: Pool,
        period: float,
        queue: int,
    ) -> None:
        self.latest = latest
        self.failure = ""  # why the last checkpoint was not written, if it was not
        self.owned = shares(folder.study, len(pool.slots))
        self._folder, self._journal, self._pool = folder, journal, pool
        self._period, self._queue = period, queue
        self._needs = estimate(folder.study, folder.plan, len(pool.slots), queue).workers
        self._wanted: Future[None] | None = None
        self._lock = threading.Lock()
        self._wake = threading.Event()

    def saved(self, epoch: str, mark: int) -> bool:
        """Whether the newest checkpoint holds a worker's pushes up to `mark`."""
        return mark <= (self.latest.manifest.marks.get(epoch, 0) if self.latest else 0)

    def request(self) -> Future[None]:
        """A checkpoint that starts after this call. Callers that ask meanwhile share it."""
        with self._lock:
            wanted = self._wanted = self._wanted or Future()
        self._wake.set()
        return wanted

    def wake(self) -> None:
        self._wake.set()

    def run(self) -> None:
        due = time.monotonic() + self._period
        while True:
            self._wake.wait(min(max(due - time.monotonic(), 0), 60))
            self._wake.clear()
            self._restore_newcomers()
            with self._lock:
                wanted, self._wanted = self._wanted, None
            if wanted is None and time.monotonic() < due:
                continue
            try:
                if wanted or self._changed():
                    self._checkpoint()
            except FractileError as error:
                log.error("%s", error)
                if wanted:
                    wanted.set_exception(error)
            else:
                if wanted:
                    wanted.set_result(None)
            due = time.monotonic() + self._period

    def _changed(self) -> bool:
        workers = filter(None, self._pool.slots)
        return not all(self.saved(worker.epoch, worker.pulse.tallies.get("mark", 0)) for worker in workers)

    # Restoring

    def _restore_newcomers(self) -> None:
        workers = [worker for worker in self._pool.slots if worker and not worker.ready and not worker.silent]
        try:
            self._restore(workers)
        except UnavailableError as error:  # the pulses of those that are left bring us back here
            log.warning("a worker was not restored: %s", error)
        except DamagedError as error:
            self._fall_back(error)

    def _restore(self, workers: list[WorkerHandle]) -> None:
        call, record = self._pool.call, self._folder.record
        common = {"definition": record.definition, "views": record.views, "budget": self._queue}
        own = [{"owned": self.owned[worker.slot], "need": self._needs[worker.slot]} for worker in workers]
        for future in [
            call(worker, "setup", common | mine) for worker, mine in zip(workers, own, strict=True)
        ]:
            future.result()
        if latest := self.latest:
            parts = round_robin(self._saved_parts(latest, worker) for worker in workers)
            loads = (call(worker, "load", entry.extent, latest.chunk(entry)[1:]) for worker, entry in parts)
            for future in prefetch(loads, _UNDER_WAY):
                future.result()
        for worker, future in [(worker, call(worker, "open", worker.slot)) for worker in workers]:
            future.result()
            worker.ready = True
            source = f", from {latest.path.name}" if latest else ""
            log.info(
                "worker %d is up: pid %d on %s%s", worker.slot, worker.pulse.pid, worker.pulse.host, source
            )

    def _saved_parts(self, latest: Checkpoint, worker: WorkerHandle) -> Iterator[tuple[WorkerHandle, Entry]]:
        for field, cells in enumerate(self.owned[worker.slot]):
            yield from ((worker, entry) for entry in latest.entries(field, cells) if entry.ledger.size)

    def _fall_back(self, error: DamagedError) -> None:
        """The checkpoint went bad under a running server. The other workers' state is worth keeping."""
        try:
            self.latest = self._folder.newest_checkpoint(verify=True, before=self.latest)
        except StateError:
            self.latest = None
        source = self.latest.path.name if self.latest else "nothing"
        warning = (
            f"{error}. A worker that was down starts from {source}; the members concerned show as missing."
        )
        self._folder.warnings.append(warning)
        log.error("%s", warning)
        self._wake.set()

    # Saving

    def _checkpoint(self) -> None:
        """Write one, whoever is down. Raises if it lacks anything that is in the maps."""
        started = time.monotonic()
        for attempts_left in (2, 1, 0):
            workers = {w.slot: w for w in self._pool.slots if w and w.ready and not w.silent}
            try:
                self._write(workers)
                break
            except UnavailableError as error:
                self.failure = f"the last checkpoint failed: {error}"
                if not attempts_left:
                    raise
            except DamagedError as error:
                self._fall_back(error)
                if not attempts_left:
                    raise
            except StateError as error:
                self.failure = f"the last checkpoint failed: {error}"
                raise
        assert self.latest
        self.failure = ""
        log.info(
            "wrote %s: %d bytes in %.2f s",
            self.latest.path.name,
            self.latest.size,
            time.monotonic() - started,
        )
        for worker in filter(None, self._pool.slots):
            if worker.ready and worker.slot not in workers:
                raise UnavailableError(
                    f"the checkpoint has only older data of worker {worker.slot}, which is silent"
                )

    def _write(self, workers: dict[int, WorkerHandle]) -> None:
        before = self.latest.manifest if self.latest else None
        asked = [self._pool.call(worker, "status", False) for worker in workers.values()]
        tallies, doubts, _ = (
            zip(*(future.result()[0] for future in asked), strict=True) if asked else ((),) * 3
        )
        marks = {worker.epoch: tally["mark"] for worker, tally in zip(workers.values(), tallies, strict=True)}
        totals = {
            name: sum(tally[name] for tally in tallies) for name in ("counted", "skipped", "duplicates")
        }

        def summary() -> Summary:
            try:  # after the chunks, so that the journal has every member that they count
                journal_bytes = self._journal.sync()
            except OSError as error:
                raise StateError(f"cannot write {self._folder.journal}: {error.strerror}") from None
            return Summary(
                study=self._folder.record.id,
                marks=(before.marks if before else {}) | marks,
                totals=totals if len(workers) == len(self.owned) else None,
                doubts=sorted(
                    {
                        (field, kind)
                        for own in (*doubts, before.doubts if before else ())
                        for field, kind in own
                    }
                ),
                journal_bytes=journal_bytes,
            )

        plan = self._folder.plan
        parts = round_robin(
            [(slot, extent) for extent in extents(plan, owned)] for slot, owned in enumerate(self.owned)
        )
        dumps = ((extent, self._dump(workers.get(slot), extent)) for slot, extent in parts)
        chunks = (Chunk(extent, *future.result()[1]) for extent, future in prefetch(dumps, _UNDER_WAY))
        self.latest = self._folder.add_checkpoint(chunks, summary, self.latest)

    def _dump(self, worker: WorkerHandle | None, extent: Extent) -> Future[Reply]:
        """A chunk from its worker or, if that is down, from the last checkpoint."""
        if worker:
            return self._pool.call(worker, "dump", extent)
        store = Store(extent.field, self._folder.plan[extent.field], extent.cells)
        if self.latest:
            for entry in self.latest.entries(extent.field, extent.cells, extent.steps):
                store.load(self.latest.chunk(entry))
        store.settle()
        future: Future[Reply] = Future()
        future.set_result((None, list(store.dump(extent)[1:])))
        return future
