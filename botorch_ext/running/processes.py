"""Ending a worker with all that it has started, even when the run itself is killed."""

import contextlib
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection
from typing import Any

import psutil
from loky.backend import get_context

_STARTING = threading.Lock()  # a process inherits handles that another is being given


def start(target: Any, env: dict[str, str] | None = None) -> tuple[Any, Connection]:
    """A process that runs `target(connection)`, and this end of the connection.

    Unlike one from `multiprocessing`, it does not import the user's script again.
    """
    context = get_context("loky")
    with _STARTING:
        ours, theirs = context.Pipe()
        process = context.Process(target=_apart, args=(target, theirs), env=env)
        process.start()
        theirs.close()
    return process, ours


def _apart(target: Any, connection: Connection) -> None:
    """Leave Ctrl-C to the parent, and lead a group that external programs will be part of."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()
    target(connection)


def end_family(pid: int) -> None:
    """Kill a process, its descendants, and the orphans that are left in its group."""
    with contextlib.suppress(psutil.Error):
        head = psutil.Process(pid)
        for member in [head, *head.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                member.kill()
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


class Guardian:
    """A process that ends the families in its care as soon as this process has gone.

    A worker could not do that for itself, since a simulator that hangs may never let it run.
    """

    def __init__(self) -> None:
        self._process, self._connection = start(_guard)
        self._lock = threading.Lock()

    def keep(self, pid: int, is_kept: bool = True) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._connection.send((pid, is_kept))

    def close(self) -> None:
        """Dismiss it, once every family has been ended."""
        self._connection.close()
        end_family(self._process.pid)
        self._process.join()


def _guard(connection: Connection) -> None:
    kept: dict[int, bool] = {}
    with contextlib.suppress(EOFError, OSError):
        while True:
            kept.update([connection.recv()])
    for pid in filter(kept.get, kept):
        end_family(pid)
