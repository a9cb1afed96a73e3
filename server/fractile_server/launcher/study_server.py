"""The server that a campaign feeds, whether the launcher started it or not."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple

from fractile._http import Client
from fractile.study import Study


class MemberStates(NamedTuple):
    """What the server has of each member, at one time.

    Attributes:
        controls_only: The members in `done` that have pushed nothing but controls.
        seen: All that have ever connected.
        workers: It changes whenever a worker or the coordinator restarts.
    """

    done: set[int]
    controls_only: set[int]
    diverged: set[int]
    excluded: set[int]
    seen: set[int]
    workers: list[str]


class StudyServer(ABC):
    """
    Attributes:
        state: The folder for the launcher's own files, such as the members' logs.
        settings: The `FRACTILE_*` variables that members need to reach the server.
        study: For the launcher's own queries. It is another object after a restart.
    """

    state: Path
    settings: dict[str, str]
    study: Study
    _client: Client

    @abstractmethod
    def recover(self) -> str:
        """Do what can be done for a server that did not answer. Returns what was done, or ""."""

    @abstractmethod
    def request_checkpoint(self) -> None:
        """Ask for a checkpoint and do not wait for it. This is safe in a signal handler."""

    def member_states(self) -> MemberStates:
        items = self._client.members()
        done, diverged, excluded = (
            {item["member"] for item in items if item["state"] == state}
            for state in ("done", "diverged", "excluded")
        )
        controls_only = {item["member"] for item in items if item["controls_only"]}
        seen = {item["member"] for item in items if item["state"] != "absent"}
        workers = [f"{each['pid']} {each['restarts']}" for each in self._client.info()["workers"]]
        return MemberStates(done, controls_only, diverged, excluded, seen, workers)

    def add_note(self, key: str, text: str) -> None:
        """Add a warning that stays with the study."""
        self._client.request("POST", "/v1/notes", json={"key": key, "text": text})

    def _connect(self, url: str, token: str | None) -> None:
        self.study, self._client = Study(url, token=token), Client(url, token=token)

    def _disconnect(self) -> None:
        self.study.close()
        self._client.close()
