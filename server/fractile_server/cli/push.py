"""`fractile push`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fractile_protocol.errors import UnavailableError, UsageError, choices
from fractile_server.cli.options import ServerOption
from fractile_server.support.console import console

if TYPE_CHECKING:
    from fractile.study import Study


def push(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help=".npy or NetCDF files.", show_default=False)
    ],
    field: Annotated[str | None, Option(help="The study's field. Default: its only one.")] = None,
    server: ServerOption = None,
    variable: Annotated[str | None, Option(help="The NetCDF variable. Default: the field's name.")] = None,
    member_dim: Annotated[
        str | None,
        Option(help="The name or number of the axis of members. Default: the first, if it is spare."),
    ] = None,
    step: Annotated[
        int | None, Option(help="The one step that the files hold. Default: they hold all.")
    ] = None,
    first_member: Annotated[
        int | None, Option(min=0, help="Members are numbered from here, in file order. Default: 0.")
    ] = None,
    fill_value: Annotated[
        float | None, Option(help="A value that means no data, besides NetCDF's own.")
    ] = None,
    shuffle: Annotated[
        bool, Option(help="Send members in random order: a trend would bias the quantiles.")
    ] = True,
    seed: Annotated[int, Option(min=0, help="Of that order.")] = 0,
    force: Annotated[
        bool, Option("--force", help="Push even if the files' units or coordinates are not the study's.")
    ] = False,
) -> None:
    """Stream existing output as members: one file a member, or many along an axis."""
    import numpy as np
    from rich.progress import track

    import fractile
    from fractile_protocol.study import parse_study
    from fractile_server.readers.labels import Labels
    from fractile_server.readers.solver_output import Reading, StoredFile

    out = console(stderr=True)
    if server and server.startswith("tcp://"):
        raise UsageError("--server takes the server's connection.env or its http:// URL")
    with fractile.Study(server) as study:
        before = study.info()
        if not before["live"]:
            raise UnavailableError(f"no server is running on {server}: start `fractile serve` on it first")
        fields = parse_study(before["definition"]).fields
        name = field or (next(iter(fields)) if len(fields) == 1 else "")
        if name not in fields:
            cause = f"the study has no field {field!r}" if field else "give --field"
            raise UsageError(f"{cause}. {choices(name, fields)}")
        reading = Reading(
            name,
            fields[name],
            variable,
            member_dim,
            step,
            fill_value,
            None if force else Labels(fields[name]),
        )
        stored = [StoredFile(path, reading) for path in files]  # all are checked before any is sent
        members = [(file, index) for file in stored for index in range(file.members)]
        if first_member is None:
            first_member = 0
            _check_first_batch(study, name, stored[0].steps[0], fields[name].cells)
        out.print(f"{len(members):,} members of {name!r} in {len(files):,} file(s): {stored[0].describe()}")
        order = np.random.default_rng(seed).permutation(len(members)) if shuffle else np.arange(len(members))
        address = server if not server or "://" not in server else before["address"]
        for number in track(order, "Pushing", console=out, transient=True):
            file, index = members[number]
            with fractile.connect(address, first_member + number, inputs={}) as run:
                for at, values in file.read(index):
                    run.push(name, values, at)
        after = study.info()["progress"]["tallies"]
    new = {key: after[key] - count for key, count in before["progress"]["tallies"].items()}
    last = first_member + len(members) - 1
    out.print(
        f"Members {first_member} to {last}: {new['counted']:,} values counted, {new['skipped']:,} skipped"
    )
    if new["duplicates"] > 0:
        out.print(
            f"Warning: {new['duplicates']:,} values were passed over, since members with these ids had "
            "pushed them before.",
            style="yellow",
        )


def _check_first_batch(study: "Study", field: str, step: int, cells: int) -> None:
    """Further files under the ids of earlier ones would be passed over, and nothing could tell which."""
    if study.statistic(field, "count", step, cells=slice(0, cells, -(-cells // 10_000))).any():
        free = 1 + max(item["member"] for item in study.members() if item["state"] != "absent")
        raise UsageError(
            f"{field!r} already has values. Give --first-member {free} if these files are further members, "
            "or --first-member 0 if they are the same ones again and only gaps are to be filled."
        )
