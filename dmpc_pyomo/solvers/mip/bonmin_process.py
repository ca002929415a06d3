"""The script that `bonmin.py` starts. It imports nothing of this package, so that it starts quickly."""

from __future__ import annotations

import math
import os
import pickle
import queue
import sys
import threading
from typing import Any

import casadi as ca


def main() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    prepared = None
    while True:
        program, options, arguments = requests.get()
        try:
            if prepared != (program, options):
                solver = ca.nlpsol("bonmin", "bonmin", ca.Function.deserialize(program), options)
                prepared = program, options
            found = solver(**arguments)
            reply = solver.stats()["return_status"], found["x"].full().ravel(), float(found["f"])
        except RuntimeError as error:
            reply = str(error).splitlines()[-1], None, math.inf
        pickle.dump(reply, replies)
        replies.flush()


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    """The pipe closes when its owner ends, and then this process ends too, even in the middle of a search."""
    try:
        # Not by sys.stdin, whose lock would be held here if the main thread ended with an error.
        owner = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
        while True:
            requests.put(pickle.load(owner))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
