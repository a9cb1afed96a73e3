"""`fractile push`"""

import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fractile_protocol.errors import DivergedError, UnavailableError, UsageError, choices
from fractile_server.cli.options import ServerOption
from fractile_server.support.console import console, ranges

if TYPE_CHECKING:
    from fractile._http import Client
    from fractile_protocol.study import FieldSpec, StudySpec
    from fractile_server.readers.output.reader import Member, OutputReader, ReadOptions

_SAMPLED_CELLS = 10_000

VariableOption = Annotated[
    list[str] | None,
    Option(help="The variable, as NAME or GROUP/NAME. Several are stacked. Default: the field's name."),
]
MemberDimOption = Annotated[
    list[str] | None, Option(help="The name or number of the axis of members. May be repeated.")
]
StepDimOption = Annotated[str | None, Option(help="The name or number of the axis of steps.")]


def push(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="NetCDF, HDF5, Zarr, NumPy, VTK or CSV files.", show_default=False),
    ],
    field: Annotated[str | None, Option(help="The study's field. Default: its only one.")] = None,
    server: ServerOption = None,
    variable: VariableOption = None,
    member_dim: MemberDimOption = None,
    step_dim: StepDimOption = None,
    dims: Annotated[
        str | None, Option(metavar="A,B", help="The file's axes of cells, in the order of the field's.")
    ] = None,
    step: Annotated[
        int | None, Option(help="The one step that the files hold. Default: they hold all.")
    ] = None,
    first_member: Annotated[
        int | None,
        Option(min=0, help="Members are numbered from here, in file order. Default: FRACTILE_MEMBER, or 0."),
    ] = None,
    fill_value: Annotated[
        float | None, Option(help="A value that means no data, besides the file's own.")
    ] = None,
    shuffle: Annotated[
        bool, Option(help="Send members in random order: a trend would bias the quantiles.")
    ] = True,
    seed: Annotated[int, Option(min=0, help="The seed of that order.")] = 0,
    force: Annotated[
        bool, Option("--force", help="Push even if the files' units, times or coordinates are at odds.")
    ] = False,
) -> None:
    """Stream existing output as members: one file a member, or many along an axis.

    Inside a member of `fractile run`, all the files are that member's, and it keeps its id and inputs.
    """
    from fractile._http import Client
    from fractile._shared.settings import from_environment
    from fractile_protocol.study import parse_study
    from fractile_server.readers.output.axes import AxisOptions
    from fractile_server.readers.output.reader import ReadOptions

    if server and server.startswith("tcp://"):
        raise UsageError("--server takes the server's connection.env or its http:// URL")
    with closing(Client(server)) as client:
        info = client.info()
        if not info["live"]:
            raise UnavailableError(f"no server is running on {server}: start `fractile serve` on it first")
        study = parse_study(info["definition"])
        name = _field_name(study, field)
        cell_dims = None if dims is None else tuple(dim.strip() for dim in dims.split(",") if dim.strip())
        axes = AxisOptions(tuple(member_dim or ()), step_dim, cell_dims, step)
        options = ReadOptions(name, tuple(variable or ()), axes, fill_value, force)
        address = server if not server or "://" not in server else info["address"]
        pusher = _Pusher(client, address, options, study.fields[name])
        if first_member is None and from_environment("FRACTILE_MEMBER", int) is not None:
            pusher.push_own(files)
        else:
            pusher.push_batch(files, first_member, seed if shuffle else None, info["progress"]["tallies"])


def _field_name(study: "StudySpec", given: str | None) -> str:
    pushed = [name for name in study.fields if name not in study.magnitudes.values()]
    name = given or (pushed[0] if len(pushed) == 1 else "")
    if name not in pushed:
        cause = f"the study has no field {given!r} to push" if given else "give --field"
        raise UsageError(f"{cause}. {choices(name, pushed)}")
    return name


class _Pusher:
    def __init__(self, client: "Client", address: Any, options: "ReadOptions", spec: "FieldSpec") -> None:
        self._client, self._address, self._options, self._spec = client, address, options, spec
        self._out = console(stderr=True)

    def push_own(self, files: list[Path]) -> None:
        """Push the files as the member that this process is part of."""
        from fractile_server.readers.output.remembered import checked_reader

        def check(reader: "OutputReader") -> "Member":
            return reader.one_member(files)

        if os.environ.get("FRACTILE_FIDELITY") == "low":
            raise UsageError("this member runs the controls alone, and `fractile push` cannot push controls")
        with checked_reader(self._client, self._options, self._spec, check) as (reader, member):
            self._out.print(
                f"{self._options.field!r} in {len(files):,} file(s): {member.files[0].description}"
            )
            self._send(reader, member, None)
            self._report(reader)

    def push_batch(
        self, files: list[Path], first: int | None, seed: int | None, before: dict[str, int]
    ) -> None:
        """Push the members that the files hold, with ids from `first`; in order if there is no seed."""
        import numpy as np
        from rich.progress import track

        from fractile_server.readers.output.remembered import checked_reader

        def check(reader: "OutputReader") -> "list[Member]":
            members = reader.members(files)
            if first is None:
                self._check_first_batch({step for m in members for step in m.steps if step is not None})
            return members

        with checked_reader(self._client, self._options, self._spec, check) as (reader, members):
            found = f"{len(members):,} members of {self._options.field!r} in {len(files):,} file(s)"
            layouts = list(dict.fromkeys(member.files[0].description for member in members))
            self._out.print(f"{found}: {'; or '.join(layouts[:4])}")
            order = (
                range(len(members)) if seed is None else np.random.default_rng(seed).permutation(len(members))
            )
            start, diverged = first or 0, {}
            for number in track(order, "Pushing", console=self._out, transient=True):
                try:
                    self._send(reader, members[number], start + int(number))
                except DivergedError as error:
                    diverged[start + int(number)] = error
            after = self._client.info()["progress"]["tallies"]
            new = {key: after[key] - count for key, count in before.items()}
            self._out.print(
                f"Members {start} to {start + len(members) - 1}: {new['counted']:,} values counted, "
                f"{new['skipped']:,} skipped"
            )
            if new["duplicates"] > 0:
                cause = "members with these ids had pushed them before"
                reader.findings.warn(
                    "again", f"{new['duplicates']:,} values were passed over, since {cause}."
                )
            if diverged:
                lost = f"members {ranges(sorted(diverged))} have diverged"
                reader.findings.warn("diverged", f"{lost}. The first: {diverged[min(diverged)]}")
            self._report(reader)

    def _send(self, reader: "OutputReader", member: "Member", number: int | None) -> None:
        """With no number, the member's id comes from the environment. Its inputs come from there too."""
        import fractile

        is_own = number is None or os.environ.get("FRACTILE_MEMBER") == str(number)
        with fractile.connect(self._address, number, inputs=None if is_own else {}) as run:
            for step, values in reader.read(member):
                run.push(self._options.field, values, step)

    def _report(self, reader: "OutputReader") -> None:
        if masking := reader.findings.masking():
            self._out.print(masking)
        for line in reader.findings.lines():
            self._out.print(line, style="yellow")

    def _check_first_batch(self, steps: set[int]) -> None:
        """Further files under the ids of earlier ones would be passed over, and nothing could tell which."""
        field, cells = self._options.field, self._spec.cells
        sample = slice(0, cells, -(-cells // _SAMPLED_CELLS))
        if any(
            self._client.maps(field, "count", step, cells=sample).any() for step in {min(steps), max(steps)}
        ):
            free = 1 + max(item["member"] for item in self._client.members() if item["state"] != "absent")
            raise UsageError(
                f"{field!r} already has values. Give --first-member {free} if these files are further "
                "members, or --first-member 0 if they are the same ones again and only gaps are to be filled."
            )
