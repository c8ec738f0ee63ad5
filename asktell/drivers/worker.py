"""The program of a local worker: calls come in on stdin and outcomes go back on stdout."""

import os
import pickle
import sys
import threading
import traceback
from queue import SimpleQueue
from typing import Any, BinaryIO

from asktell.drivers.evaluation import unpack
from asktell.drivers.process_tree import end_trees


def main() -> None:
    requests, replies = _take_pipes()

    def reply(message: object) -> None:
        sys.stderr.flush()
        pickle.dump(message, replies)
        replies.flush()

    try:
        evaluate, prepare = unpack(pickle.load(requests))
        if prepare is not None:
            prepare()
    except Exception:
        reply(traceback.format_exc())
        return
    reply(None)

    calls: SimpleQueue[Any] = SimpleQueue()
    busy = threading.Event()
    threading.Thread(target=_listen, args=(requests, calls, busy), daemon=True).start()
    for call in iter(calls.get, None):
        outcome = evaluate(*call)
        busy.clear()
        reply(outcome)


def _listen(requests: BinaryIO, calls: SimpleQueue[Any], busy: threading.Event) -> None:
    """The pipe closes however the coordinator ends, SIGKILL included, and the worker ends with it."""
    try:
        while True:
            call = pickle.load(requests)
            busy.set()
            calls.put(call)
    except (EOFError, pickle.UnpicklingError):
        calls.put(None)
        if busy.is_set():
            end_trees([os.getpid()])
            os._exit(1)


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Move the pipes out of the simulator's reach: it reads an empty stdin, and what it prints goes to stderr."""
    pipes = os.dup(0), os.dup(1)
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    if hasattr(os, "register_at_fork"):  # a forked child that held the pipes would hide this worker's death
        os.register_at_fork(after_in_child=lambda: [os.dup2(nowhere, pipe) for pipe in pipes])
    return os.fdopen(pipes[0], "rb"), os.fdopen(pipes[1], "wb")
