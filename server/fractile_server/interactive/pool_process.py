"""The main loop of a process of the pool: `python -m fractile_server.interactive.pool_process SOCKET`."""

import os
import pickle
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

import cloudpickle

from fractile_server.interactive.functions import Functions
from fractile_server.interactive.member import Report, failure_of, run_task


def main() -> None:
    """Receive the caller's import path and functions, then answer each task with a report."""
    connection = Connection(int(sys.argv.pop()))
    os.set_inheritable(connection.fileno(), False)
    with suppress(EOFError, ConnectionError):
        sys.path[:], packed = connection.recv()
        functions = None
        while True:
            message = connection.recv_bytes()
            try:
                functions = functions or Functions(packed, own_process=True)
                report = run_task(functions, pickle.loads(message))
                reply = cloudpickle.dumps(report) if report.recordings else pickle.dumps(report)
            except Exception as error:  # the model cannot be imported here, or its values cannot be pickled
                reply = pickle.dumps(Report(failure_of(error)))
            sys.stdout.flush()
            connection.send_bytes(reply)


if __name__ == "__main__":
    main()
