"""A state folder: the study's record, its lock, its credentials and its checkpoints."""

import fcntl
import json
import os
import re
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from fractile._shared.settings import CONNECTION_FILE, STUDY_FILE
from fractile_protocol.errors import StateError
from fractile_protocol.study import StudySpec, parse_study
from fractile_server.state.chunks import Chunk
from fractile_server.state.plan import View, plan_banks
from fractile_server.storage.checkpoint import FORMAT, Checkpoint, DamagedError, Summary, write_checkpoint
from fractile_server.storage.files import UNFINISHED, atomically
from fractile_server.transport.network import Credentials

JOURNAL = "members.log"
# Keys of a field that describe its maps and play no part in its state.
_LABELS = ("dims", "coordinates", "times", "mesh")


class Record(BaseModel):
    """The contents of study.json."""

    id: str
    definition: dict[str, Any]
    views: list[View]
    meshes: dict[str, str] = {}  # by field, the name of its mesh's file in the folder
    checkpoint: int = 0  # the newest that was finished, so that a missing one is noticed
    ports: list[int] = []  # HTTP and ZeroMQ, which `--port 0` tries first, so that open runs find it again


class StateFolder:
    def __init__(self, path: Path, record: Record) -> None:
        self.path, self.record = path, record
        self.study = parse_study(record.definition)
        self.plan = plan_banks(self.study, record.views)
        self.journal = path / JOURNAL
        self.address: str | None = None  # once it is published
        self.warnings: list[str] = []

    @classmethod
    def read(cls, path: Path) -> Self:
        """Open a folder without changing anything in it."""
        file = path / STUDY_FILE
        try:
            stored = json.loads(file.read_bytes())
            if stored["format"] > FORMAT:
                raise StateError(
                    f"{file} has format {stored['format']}: it needs a later release of Fractile"
                )
            if stored["crc32"] != _checksum(stored["study"]):
                raise ValueError("its checksum is wrong")
            return cls(path, Record.model_validate(stored["study"]))
        except OSError as error:
            raise StateError(f"cannot read {file}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise StateError(f"{file} is damaged ({error}): restore it from a backup") from None

    @classmethod
    def claim(cls, path: Path, study: StudySpec, views: Callable[[], list[View]]) -> Self:
        """Lock a folder for the life of this process, and start `study` in it or check that it is there."""
        try:
            path.mkdir(parents=True, exist_ok=True)
            _lock(path)
            for stale in (path / CONNECTION_FILE, *path.glob(f"*{UNFINISHED}")):
                stale.unlink(missing_ok=True)
            if (path / STUDY_FILE).exists():
                record = cls.read(path).record
                _check_same(path, parse_study(record.definition), study)
                return cls(path, record.model_copy(update={"definition": study.model_dump()}))
            journal = path / JOURNAL
            if any(path.glob("checkpoint-*")) or (journal.exists() and journal.stat().st_size):
                raise StateError(
                    f"{path} holds a study but its {STUDY_FILE} is missing: restore it from a backup"
                )
            journal.touch()
        except OSError as error:
            raise StateError(f"cannot use {path} as a state folder: {error.strerror}") from None
        return cls(path, Record(id=uuid.uuid4().hex, definition=study.model_dump(), views=views()))

    def save(self, **changes: Any) -> None:
        record = self.record.model_copy(update=changes)
        study = record.model_dump()
        with atomically(self.path / STUDY_FILE) as file:
            file.write(json.dumps({"format": FORMAT, "crc32": _checksum(study), "study": study}).encode())
        self.record = record

    def credentials(self) -> Credentials:
        """Made once and kept, so that members and viewers outlive a restart."""
        path = self.path / "credentials.json"
        if not path.exists():
            with atomically(path, 0o600) as file:
                file.write(json.dumps(asdict(Credentials())).encode())
        try:
            stored = json.loads(path.read_bytes())
            if all(re.fullmatch("[0-9a-f]{64}", stored[name]) for name in asdict(Credentials())):
                return Credentials(**stored)
        except (OSError, ValueError, LookupError, TypeError):
            pass
        raise StateError(f"{path} cannot be read: delete it to make new credentials")

    def publish(self, settings: dict[str, str]) -> None:
        self.address = settings["FRACTILE_ADDRESS"]
        with atomically(self.path / CONNECTION_FILE, 0o600) as file:
            file.write("".join(f"{key}={value}\n" for key, value in settings.items()).encode())

    def unpublish(self) -> None:
        (self.path / CONNECTION_FILE).unlink(missing_ok=True)

    def newest_checkpoint(self, verify: bool, before: Checkpoint | None = None) -> Checkpoint | None:
        """The newest good one, or None for a study that never had one. Falling back leaves a warning."""
        files = self._checkpoints()
        problems = []
        if self.record.checkpoint > max(files, default=0):
            problems.append(f"checkpoint {self._name(self.record.checkpoint)} is missing")
        for _, path in sorted(files.items(), reverse=True):
            if before and path >= before.path:
                continue
            try:
                checkpoint = Checkpoint(path, self.record.id, self.plan)
                if verify:
                    checkpoint.verify()
            except DamagedError as error:
                problems.append(str(error))
                continue
            if problems:
                self.warnings.append(
                    f"{'; '.join(problems)}. The maps are those of {path.name}; later members are missing."
                )
            return checkpoint
        if problems:
            raise StateError(
                f"{'; '.join(problems)}; and there is no good one to fall back on. "
                "Restore the folder from a backup, or start again in a new folder."
            )
        return None

    def add_checkpoint(
        self, chunks: Iterable[Chunk], summary: Callable[[], Summary], previous: Checkpoint | None
    ) -> Checkpoint:
        """Write the next checkpoint, then drop all others but `previous`."""
        old = self._checkpoints()
        number = max([self.record.checkpoint, *old]) + 1
        write_checkpoint(self._name(number), self.plan, chunks, summary)
        try:
            self.save(checkpoint=number)
        except StateError:
            self._name(number).unlink()  # the server goes on from `previous`, so a restart must too
            raise
        for path in old.values():
            if previous and path < previous.path:
                path.unlink(missing_ok=True)
            elif previous is None or path > previous.path:  # it was passed over: keep it for a post-mortem
                path.replace(path.with_suffix(".damaged"))
        return Checkpoint(self._name(number), self.record.id, self.plan)

    def _name(self, number: int) -> Path:
        return self.path / f"checkpoint-{number:08d}.bin"

    def _checkpoints(self) -> dict[int, Path]:
        return {int(path.stem[-8:]): path for path in self.path.glob(f"checkpoint-{'[0-9]' * 8}.bin")}


def _checksum(study: object) -> int:
    return zlib.crc32(json.dumps(study, separators=(",", ":")).encode())


def _lock(folder: Path) -> None:
    """The file is never closed: the lock ends with the process."""
    file = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    deadline = time.monotonic() + 0.5  # `is_served` holds it for an instant
    while not _try_lock(file, fcntl.LOCK_EX):
        if time.monotonic() > deadline:
            holder = os.read(file, 300).decode(errors="replace")
            raise StateError(
                f"another server ({holder}) is using {folder}: stop it, or choose another --state"
            )
        time.sleep(0.02)
    os.ftruncate(file, 0)
    os.write(file, f"pid {os.getpid()} on {os.uname().nodename}".encode())


def _try_lock(file: int, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_served(folder: Path) -> bool:
    """Whether a server holds the folder."""
    try:
        with (folder / "lock").open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def _check_same(folder: Path, stored: StudySpec, given: StudySpec) -> None:
    changes = list(_differences("", _essence(stored), _essence(given)))
    if list(stored.fields) != list(given.fields) and not changes:
        changes = ["the fields are in another order"]
    if changes:
        raise StateError(
            f"the study file has changed since {folder} was made: {'; '.join(changes[:6])}. "
            "Restore the file, or start again in a new folder."
        )


def _essence(study: StudySpec) -> dict[str, Any]:
    """What must not change under a study's state."""
    essence = study.model_dump()
    if not any(field.linear_gamma for field in study.fields.values()):
        del essence["members"]
    for field in essence["fields"].values():
        for label in _LABELS:
            del field[label]
    essence["order of conditional"] = tuple(study.conditional)
    return essence


def _differences(key: str, was: Any, now: Any) -> Iterator[str]:
    if isinstance(was, dict) and isinstance(now, dict):
        for name in was | now:
            yield from _differences(f"{key}.{name}" if key else name, was.get(name), now.get(name))
    elif was != now:
        old, new = (str(list(value) if isinstance(value, tuple) else value)[:80] for value in (was, now))
        yield (
            f"{key} is new"
            if was is None
            else f"{key} is gone"
            if now is None
            else f"{key} was {old}, is {new}"
        )
