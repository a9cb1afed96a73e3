"""The documents that the API returns."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from fractile_protocol.study import StudySpec


class Problem(BaseModel):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, and the valid choices")


class FieldInfo(BaseModel):
    cells: int
    maps: list[str] = Field(description="What can be asked of the field")
    views: list[str] = Field(description="The groups of views that it has")
    multifidelity: list[str] | None = Field(
        description="The rows of its multifidelity map, if it has controls"
    )


class Tallies(BaseModel):
    counted: int = Field(0, description="Values of the fields that are in the maps")
    skipped: int = Field(0, description="NaN, infinite or masked ones")
    duplicates: int = Field(
        0, description="Cells that came again and were passed over. From here on: since start"
    )
    received_values: int = 0
    received_bytes: int = 0
    refused: int = Field(0, description="Messages")
    queued_bytes: int = Field(0, description="Granted to ranks and not yet folded in")
    waiting_bytes: int = Field(0, description="That ranks hold back until there is room")


class Worker(BaseModel):
    index: int
    state: Literal["absent", "starting", "up", "silent"]
    host: str | None = None
    pid: int | None = None
    address: str | None = None
    restarts: int
    values_per_second: float = 0.0
    tallies: Tallies


class Progress(BaseModel):
    planned: int | None
    seen: int
    done: int | None = Field(description="Null while a worker is down")
    missing: int | None = Field(description="Members that owe data, running ones included")
    running: int
    values_per_second: float
    tallies: Tallies


class CheckpointInfo(BaseModel):
    file: str
    bytes: int
    written: float = Field(description="Seconds since 1970")
    age: float = Field(description="Seconds")


class StudyInfo(BaseModel):
    id: str
    name: str
    release: str
    live: bool = Field(description="False when a state folder is read with no server")
    address: str | None = Field(description="Where ranks push: FRACTILE_ADDRESS")
    definition: StudySpec
    fields: dict[str, FieldInfo]
    views: list[dict[str, Any]]
    progress: Progress
    state_bytes: int
    workers: list[Worker]
    checkpoint: CheckpointInfo | None
    warnings: list[str]


class Member(BaseModel):
    member: int
    state: Literal["done", "running", "incomplete", "absent"] = Field(description="All but `done` owe data")
    inputs: dict[str, float]
    controls_only: bool = Field(description="It is done, and has pushed nothing but controls")


class Members(BaseModel):
    members: list[Member]
    total: int = Field(description="On all pages")
    next: int | None = Field(description="The `start` of the next page")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
