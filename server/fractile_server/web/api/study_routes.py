"""The routes about the study as a whole."""

import time
from collections.abc import Callable
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query
from numpy.typing import NDArray

from fractile_protocol import limits
from fractile_protocol.errors import UnavailableError
from fractile_server.estimators import Accumulator
from fractile_server.estimators.controls.accumulator import ControlsAccumulator
from fractile_server.query.backend import Backend, Status
from fractile_server.state import diagnostics
from fractile_server.state.ledger import numbers
from fractile_server.state.plan import PLAIN, view_bank
from fractile_server.state.sizing import bank_bytes
from fractile_server.storage.checkpoint import Checkpoint
from fractile_server.storage.folder import StateFolder
from fractile_server.storage.journal import Registration
from fractile_server.transport.rpc import RELEASE
from fractile_server.web.api import models
from fractile_server.web.api.problems import documented


class MemberStatus:
    """Who is expected and who is done, at one time."""

    def __init__(self, backend: Backend, status: Status) -> None:
        assert status.progress
        done = numbers(status.progress.done)
        low = numbers(status.progress.done & ~status.progress.high_fidelity)
        seen: list[Registration] = list(backend.registry.members)  # taken last, so it has all who are done
        self.seen = {registration.member: registration.inputs for registration in seen}
        self.done = {seen[number].member for number in done}
        self.controls_only = {seen[number].member for number in low}
        planned = np.arange(backend.folder.study.members or 0)
        self.everyone: NDArray[np.int64] = np.union1d(planned, np.fromiter(self.seen, np.int64))
        self.missing = np.setdiff1d(self.everyone, np.fromiter(self.done, np.int64), assume_unique=True)


def study_reader(backend: Backend) -> Callable[[], models.StudyInfo]:
    folder = backend.folder
    fields = _describe_fields(folder)
    pairs = zip(folder.study.fields.values(), folder.plan, strict=True)
    state_bytes = sum(bank_bytes(bank, (0, field.cells)) for field, banks in pairs for bank in banks.values())

    def read() -> models.StudyInfo:
        status = backend.status(progress=True)
        roll = MemberStatus(backend, status) if status.progress else None
        views, about_views = backend.registry.views()
        workers = [models.Worker(**worker) for worker in status.workers]
        return models.StudyInfo(
            id=folder.record.id,
            name=folder.study.name,
            release=RELEASE,
            live=status.live,
            address=folder.address,
            definition=folder.study,
            fields=fields,
            views=views,
            progress=models.Progress(
                planned=folder.study.members,
                seen=len(backend.registry.members),
                done=len(roll.done) if roll else None,
                missing=len(roll.missing) if roll else None,
                running=len(set(status.running)),
                values_per_second=sum(worker.values_per_second for worker in workers),
                tallies=models.Tallies(**status.tallies),
            ),
            state_bytes=state_bytes,
            workers=workers,
            checkpoint=_describe_checkpoint(status.checkpoint) if status.checkpoint else None,
            warnings=[
                *status.outages,
                *status.warnings,
                *map(diagnostics.warning, sorted(status.doubts)),
                *about_views,
            ],
        )

    return read


def study_routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["study"])
    read_study = study_reader(backend)

    @router.get("/study")
    def study() -> models.StudyInfo:
        """The definition, progress, workers, views and warnings. It answers while workers are down, too."""
        return read_study()

    @router.get("/members", responses=documented(422, 503))
    def members(
        missing: Annotated[bool, Query(description="Only those that owe data")] = False,
        start: Annotated[int, Query(ge=0, le=limits.MEMBER_ID, description="The least member id")] = 0,
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    ) -> models.Members:
        """The members that were seen or are planned, in order of their ids."""
        status = backend.status(progress=True)
        if status.progress is None:
            raise UnavailableError("; ".join(status.outages))
        roll, running = MemberStatus(backend, status), set(status.running)
        listed = roll.missing if missing else roll.everyone
        page: list[int] = listed[listed >= start][: limit + 1].tolist()
        items = []
        for member in page[:limit]:
            owing = "running" if member in running else "incomplete" if member in roll.seen else "absent"
            state = "done" if member in roll.done else owing
            inputs, low = roll.seen.get(member, {}), member in roll.controls_only
            items.append(models.Member(member=member, state=state, inputs=inputs, controls_only=low))
        return models.Members(
            members=items, total=len(listed), next=page[limit] if len(page) > limit else None
        )

    @router.post("/checkpoint", responses=documented(503, 507))
    def checkpoint() -> models.CheckpointInfo:
        """Returns when all that is in the maps now is on disk."""
        return _describe_checkpoint(backend.checkpoint())

    return router


def _describe_fields(folder: StateFolder) -> dict[str, models.FieldInfo]:
    described = {}
    for (name, field), banks in zip(folder.study.fields.items(), folder.plan, strict=True):
        config = banks[PLAIN].config
        described[name] = models.FieldInfo(
            cells=field.cells,
            maps=list(Accumulator(config, 1).maps),
            views=[group for group in folder.study.scopes if view_bank(group) in banks],
            multifidelity=list(ControlsAccumulator(config, field.controls, 1).summary)
            if field.controls
            else None,
        )
    return described


def _describe_checkpoint(checkpoint: Checkpoint) -> models.CheckpointInfo:
    written = checkpoint.manifest.written
    return models.CheckpointInfo(
        file=checkpoint.path.name, bytes=checkpoint.size, written=written, age=time.time() - written
    )
