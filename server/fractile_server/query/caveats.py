"""All the reasons to doubt a study's maps, for everything that shows them."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from fractile_server.query.backend import Backend, Status
from fractile_server.query.order_check import OrderCheck, order_checks, order_warnings
from fractile_server.query.sensitivity.monitor import sensitivity_warnings
from fractile_server.state import diagnostics
from fractile_server.state.evidence import Evidence
from fractile_server.state.findings import Findings, judge
from fractile_server.state.unscreened import unscreened_warnings
from fractile_server.support.console import ranges

# For each backend, its last findings and what they were made from. Every request for a map needs them.
_last_findings: WeakKeyDictionary[Backend, tuple[object, Findings]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Caveats:
    suspects: list[dict[str, Any]]  # worst first
    diverged: list[dict[str, Any]]  # in order of id
    excluded: list[int]
    warnings: list[str]
    order_check: dict[str, OrderCheck]

    @property
    def diverged_ids(self) -> list[int]:
        return [item["member"] for item in self.diverged]


def caveats(backend: Backend, status: Status | None = None) -> Caveats:
    """The caveats now, or as of a `status` that has the progress. There is no pass over the members."""
    if status is None:
        status = backend.status(progress=False)
        if _findings(backend, status).diverged:  # only the progress shows whether a later run succeeded
            status = backend.status(progress=True)
    found, record = _findings(backend, status), backend.folder.record
    checks = order_checks(backend, status)
    warnings = [
        *status.outages,
        *status.warnings,
        *(diagnostics.warning(doubt) + found.at_fault.get(doubt, "") for doubt in sorted(status.doubts)),
        *found.warnings,
        *unscreened_warnings(backend.folder.study, status.known.unscreened),
        *order_warnings(checks, {suspect["field"] for suspect in found.suspects}),
        *(note.text for note in record.notes.values()),
        *_about_excluded(record.excluded),
        *backend.registry.views()[1],
        *sensitivity_warnings(backend, status),
    ]
    return Caveats(_for_json(found.suspects), _for_json(found.diverged), record.excluded, warnings, checks)


def _findings(backend: Backend, status: Status) -> Findings:
    ids = backend.registry.ids
    seen, done = len(ids), status.progress.done if status.progress else 0
    key = status.evidence, seen, done
    last = _last_findings.get(backend)
    if last is None or last[0] != key:
        found = judge(Evidence.merged(status.evidence), backend.folder.study, ids.__getitem__, seen, done)
        last = _last_findings[backend] = key, found
    return last[1]


def _for_json(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _about_excluded(members: list[int]) -> list[str]:
    if not members:
        return []
    count = "1 member was" if len(members) == 1 else f"{len(members):,} members were"
    return [
        f"{count} excluded by `fractile rewind`: {ranges(members)}. The maps describe the others alone, "
        "so they say nothing of the inputs for which the solver failed."
    ]
