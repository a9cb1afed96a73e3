"""A member for the launcher's tests.

    python solver.py FOLDER {K}

It notes each start in FOLDER/started-MEMBER. While FOLDER/HOW-MEMBER exists it misbehaves: `fail`, `shirk`
(exits with 0 and no data), `half` (fails after one step), `sulk` (fails after all), `hold` (waits after one
step), `blow` (its second step is 1e12 times too large). With HOW-MEMBER-once it does so a single time.
"""

import json
import os
import socket
import sys
import time
from pathlib import Path

import numpy as np

import fractile


def field(K, step):
    return K * np.arange(1.0, 7.0) + step


def main(folder, K):
    member = os.environ["FRACTILE_MEMBER"]

    def told(how):
        try:
            (folder / f"{how}-{member}-once").unlink()
        except FileNotFoundError:
            return (folder / f"{how}-{member}").exists()
        return True

    with (folder / f"started-{member}").open("a") as starts:
        print(json.dumps({"K": K, "pid": os.getpid(), "host": socket.gethostname()}), file=starts)
    if told("fail"):
        sys.exit("the mesh is inside out")
    if told("shirk"):
        return
    high, controls = os.environ["FRACTILE_FIDELITY"] == "high", os.environ["FRACTILE_CONTROLS"].split(",")
    with fractile.connect() as run:
        assert run.inputs["K"] == K
        for step in range(2):
            rough = {name: np.round(field(K, step)) for name in controls if name}
            scale = 1e12 if step == 1 and told("blow") else 1
            run.push("y", field(K, step) * scale if high else None, step, controls=rough)
            run.flush()
            if step == 0 and told("half"):
                os._exit(9)
            if step == 0 and told("hold"):
                (folder / f"holding-{member}").touch()
                deadline = time.monotonic() + 200
                while (folder / f"holding-{member}").exists() and time.monotonic() < deadline:
                    time.sleep(0.02)
    if told("sulk"):
        sys.exit(4)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
