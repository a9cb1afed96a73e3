"""`fractile status`"""

import json
from typing import Annotated

from typer import Option

from fractile_protocol.errors import UnavailableError
from fractile_server.cli.options import ServerOption
from fractile_server.support.console import console, ranges


def status(
    server: ServerOption = None,
    as_json: Annotated[
        bool, Option("--json", help="Print GET /v1/study, with every missing member.")
    ] = False,
) -> None:
    """Show a study's progress, its workers, and the members that need a run."""
    from fractile.study import Study
    from fractile_server.state.sizing import human

    with Study(server) as study:
        info = study.info()
        try:
            missing = study.missing()
        except UnavailableError:
            missing = None
    if as_json:
        print(json.dumps(info | {"missing": missing}, indent=2))
        return
    out, progress = console(), info["progress"]
    tallies, checkpoint = progress["tallies"], info["checkpoint"]
    out.print(f"Study:       {info['name']}{'' if info['live'] else ' (stopped; as of its last checkpoint)'}")
    done = "?" if progress["done"] is None else f"{progress['done']:,}"
    planned = f" of {progress['planned']:,} planned" if progress["planned"] else ""
    out.print(
        f"Members:     {done} done{planned}, {progress['seen']:,} seen, {progress['running']:,} running"
    )
    out.print(
        f"Missing:     {'unknown while a worker is down' if missing is None else ranges(missing) or 'none'}"
    )
    out.print(
        f"Values:      {tallies['counted']:,} counted, {tallies['skipped']:,} skipped, "
        f"{tallies['duplicates']:,} duplicates; {progress['values_per_second']:,.0f} a second"
    )
    saved = f"{checkpoint['age']:,.0f} s old, {human(checkpoint['bytes'])}" if checkpoint else "none yet"
    out.print(f"Checkpoint:  {saved}")
    for worker in info["workers"]:
        where = f", pid {worker['pid']} on {worker['host']}" if worker["pid"] else ""
        label = f"Worker {worker['index']}:"
        out.print(f"{label:<13}{worker['state']}{where}, {worker['restarts']} restarts")
    for warning in info["warnings"]:
        out.print(f"Warning: {warning}", style="yellow")
