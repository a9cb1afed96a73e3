"""The run's server: started, started again when it dies, and stopped with everything on disk."""

import signal
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from fractile._shared.settings import read_settings
from fractile.study import Study
from fractile_protocol.errors import UnavailableError
from fractile_server.launcher.executors import watchdog
from fractile_server.launcher.executors.attempt import SETTINGS
from fractile_server.launcher.server_process import ServerProcess
from fractile_server.transport.network import bracket, from_here


@dataclass(frozen=True)
class ServerOptions:
    """Those of `fractile serve`."""

    host: str
    port: int
    workers: int
    remote_workers: int
    advertise: str | None
    secure: bool | None
    allow_hosts: list[str]
    checkpoint_every: float
    queue_mib: int

    def arguments(self) -> list[str]:
        valued = ("host", "port", "workers", "remote_workers", "advertise", "checkpoint_every", "queue_mib")
        given = {name.replace("_", "-"): getattr(self, name) for name in valued}
        return [
            *(f"--{name}={value}" for name, value in given.items() if value is not None),
            *(f"--allow-host={name}" for name in self.allow_hosts),
            *([] if self.secure is None else ["--secure" if self.secure else "--insecure"]),
        ]


class ServerSupervisor(ServerProcess):
    """
    Attributes:
        study: For the launcher's own queries. It is another object after a restart.
        settings: What members need to reach the server.
    """

    def __init__(self, study_file: Path, state: Path, options: ServerOptions) -> None:
        self._options = options
        self._ready = False
        super().__init__(study_file, state, options.arguments())

    def start(self) -> None:
        if self._ready:
            self._let_go()
        try:
            super().start()
        except BaseException:
            if hasattr(self, "process"):
                watchdog.forget(self.process.pid)
            raise
        published = read_settings(self.connection, "FRACTILE_URL")
        self.settings = {name: published[name] for name in SETTINGS if name in published}
        # The advertised address may work only from outside.
        host = from_here(self._options.host)
        port = self._options.port or urlsplit(published["FRACTILE_URL"]).port
        self.study = Study(f"http://{bracket(host)}:{port}", token=published.get("FRACTILE_TOKEN"))
        self._ready = True

    @property
    def is_dead(self) -> bool:
        return self.process.poll() is not None

    def request_checkpoint(self) -> None:
        """Safe in a signal handler. A server that is starting has nothing new to save."""
        if self._ready:
            self.process.send_signal(signal.SIGUSR1)

    def restart(self) -> None:
        for tries_left in (2, 1, 0):  # the workers of the dead one may hold their ports for a moment
            try:
                return self.start()
            except UnavailableError:
                if not tries_left:
                    raise

    def stop(self) -> None:
        try:
            super().stop()
        finally:
            if self._ready:
                self._let_go()

    def _spawned(self) -> None:
        watchdog.watch("server", self.process.pid)

    def _let_go(self) -> None:
        self._ready = False
        watchdog.forget(self.process.pid)
        self.study.close()
