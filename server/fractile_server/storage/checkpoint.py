"""The checkpoint file: chunks, then a manifest that lists them, then a trailer that finds the manifest."""

import os
import struct
import time
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, NonNegativeInt, ValidationError

from fractile_protocol.errors import StateError
from fractile_server.state.chunks import Chunk, Extent, state_bytes
from fractile_server.state.diagnostics import Doubt
from fractile_server.state.plan import PLAIN, Plan, Span
from fractile_server.storage.files import atomically
from fractile_server.support.types import Buffer

FORMAT = 1
_MAGIC = b"FRACTILE"
_HEAD = struct.Struct("<8sQ")  # magic, format
_TRAILER = struct.Struct("<QQQ8s")  # the manifest's offset, size and CRC-32; magic


class Block(NamedTuple):
    offset: NonNegativeInt
    size: NonNegativeInt
    crc: int


class Entry(NamedTuple):
    extent: Extent
    ledger: Block
    state: Block


class Summary(BaseModel):
    """What a checkpoint says besides its chunks."""

    study: str
    marks: dict[str, int]  # by worker epoch: every push up to this mark is in the chunks
    totals: dict[str, int] | None  # the workers' tallies when it began; None if a worker was down
    doubts: list[Doubt] = []
    journal_bytes: int = 0  # how much of the member journal the ledgers may refer to
    written: float = 0.0  # seconds since 1970


class Manifest(Summary):
    rows: list[dict[str, list[str]]]  # by field and bank
    chunks: list[Entry]


def row_names(plan: Plan) -> list[dict[str, list[str]]]:
    return [{name: list(bank.rows) for name, bank in banks.items()} for banks in plan]


def write_checkpoint(path: Path, plan: Plan, chunks: Iterable[Chunk], summary: Callable[[], Summary]) -> None:
    """Write atomically. `summary` is called after the last chunk."""
    with atomically(path) as file:

        def put(data: Buffer) -> Block:
            offset = file.tell()
            file.write(data)
            return Block(offset, len(data), zlib.crc32(data))

        put(_HEAD.pack(_MAGIC, FORMAT))
        entries = [Entry(chunk.extent, put(chunk.ledger), put(chunk.state)) for chunk in chunks]
        described = summary().model_dump() | {"written": time.time()}
        manifest = Manifest(**described, rows=row_names(plan), chunks=entries)
        put(_TRAILER.pack(*put(manifest.model_dump_json().encode()), _MAGIC))


class DamagedError(StateError):
    """A checkpoint is not what was written. An older one may still be good."""


class Checkpoint:
    """An open checkpoint file. Every read is checked; threads may share it."""

    def __init__(self, path: Path, study: str, plan: Plan) -> None:
        self.path = path
        try:
            self._file = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise StateError(f"cannot read {path}: {error.strerror}") from None
        weakref.finalize(self, os.close, self._file)
        self.size = os.fstat(self._file).st_size
        self.manifest = self._read_manifest()
        if self.manifest.study != study:
            raise StateError(f"{path} is a checkpoint of another study: move it out of this folder")
        if self.manifest.rows != row_names(plan):
            raise StateError(f"{path} holds other statistics than its study.json describes")
        for extent, _, state in self.manifest.chunks:
            known = 0 <= extent.field < len(plan)
            inside = known and 0 <= extent.first_step < extent.stop_step <= len(
                plan[extent.field][PLAIN].steps
            )
            if not inside or state.size not in (0, state_bytes(list(plan[extent.field].values()), extent)):
                raise self._damaged("its manifest does not fit the study")

    def _read_manifest(self) -> Manifest:
        if self.size < _HEAD.size + _TRAILER.size:
            raise self._damaged("it is cut short")
        magic, version = _HEAD.unpack(self._read(0, _HEAD.size))
        *block, closing = _TRAILER.unpack(self._read(self.size - _TRAILER.size, _TRAILER.size))
        if closing != _MAGIC:
            raise self._damaged("it is cut short, or its end was overwritten")
        if magic != _MAGIC or version != FORMAT:  # study.json, read first, turns away a later format
            raise self._damaged(f"it does not start like a checkpoint of format {FORMAT}")
        try:
            return Manifest.model_validate_json(self._checked(Block(*block)))
        except ValidationError:
            raise self._damaged("its manifest cannot be read") from None

    def entries(self, field: int, cells: Span, steps: Span | None = None) -> Iterator[Entry]:
        """Those that hold any of these cells at any of these steps."""
        for entry in self.manifest.chunks:
            extent = entry.extent
            if (
                extent.field == field
                and _meet(extent.cells, cells)
                and _meet(extent.steps, steps or extent.steps)
            ):
                yield entry

    def chunk(self, entry: Entry, ledger: bool = True, state: bool = True) -> Chunk:
        return Chunk(
            entry.extent,
            self._checked(entry.ledger) if ledger else b"",
            self._checked(entry.state) if state else b"",
        )

    def verify(self) -> None:
        for entry in self.manifest.chunks:
            self.chunk(entry)

    def _checked(self, block: Block) -> bytes:
        if block.offset + block.size > self.size:
            raise self._damaged("it refers to bytes past its end")
        data = self._read(block.offset, block.size)
        if zlib.crc32(data) != block.crc:
            raise self._damaged(f"the checksum of {block.size} bytes at offset {block.offset} is wrong")
        return data

    def _read(self, offset: int, size: int) -> bytes:
        try:
            return os.pread(self._file, size, offset)
        except OSError as error:
            raise self._damaged(f"it cannot be read ({error.strerror})") from None

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"checkpoint {self.path} is damaged: {cause}")


def _meet(one: Span, other: Span) -> bool:
    return max(one[0], other[0]) < min(one[1], other[1])
