"""A member for the tests of `--template`. It reads deck.json, writes out/y_STEP.npy, and knows no Fractile.

It computes what solver.py does, notes its starts in the same way, and misbehaves while FOLDER/HOW-MEMBER
exists: its second file is `absent`, `short` or `misshapen`, or has values that `blow` up, or it exits with a
`crash` after it has written everything.
"""

import json
import os
import socket
import sys
from pathlib import Path

import numpy as np

deck = json.loads(Path("deck.json").read_text())
folder, member = Path(deck["folder"]), deck["member"]
neighbours = len(list(Path.cwd().parent.iterdir()))
start = {"K": deck["K"], "pid": os.getpid(), "host": socket.gethostname(), "folders": neighbours}
with (folder / f"started-{member}").open("a") as starts:
    print(json.dumps(start), file=starts)


def told(how):
    return (folder / f"{how}-{member}").exists()


Path("out").mkdir(exist_ok=True)
values = deck["K"] * np.arange(1.0, 7.0)
np.save("out/y_0.npy", values)
last = Path("out/y_1.npy")
if not told("absent"):
    np.save(last, (values + 1)[: 5 if told("misshapen") else 6] * (1e12 if told("blow") else 1))
if told("short"):
    last.write_bytes(last.read_bytes()[:-8])
sys.exit(told("crash"))
