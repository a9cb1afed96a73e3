"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
ServerOption = Annotated[
    str | None,
    typer.Option(help="The server's connection.env, its state folder or its URL. Default: the environment."),
]
QueueOption = Annotated[
    int, typer.Option(min=4, help="MiB that each worker may hold of pushes that it has not yet folded in.")
]
QUEUE_MIB = 64
RemoteWorkersOption = Annotated[
    int, typer.Option(min=0, max=1024, help="Further workers, joining by `fractile worker`.")
]
AdvertiseOption = Annotated[
    str | None,
    typer.Option(metavar="HOST[:PORT]", help="How others reach this host, if through a forwarder."),
]
SecureOption = Annotated[
    bool | None, typer.Option("--secure/--insecure", help="Credentials. Default: on, except on loopback.")
]
AllowHostOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Another name that HTTP requests may use for this host."),
]
CheckpointOption = Annotated[
    float, typer.Option(min=0.1, metavar="SECONDS", help="Time between checkpoints.")
]
CHECKPOINT_EVERY = 300.0
