"""Ctrl-C without a traceback, for the command and for worker processes.

The command cannot start before all of ddml is imported, which takes a second or two. So the package imports this
module first, and it takes Ctrl-C over at once if the program is the command.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130


@contextmanager
def interrupts_raised() -> Iterator[None]:
    """For work that must tidy up after itself."""
    with _handled_by(signal.default_int_handler, instead_of=_leave):
        yield


@contextmanager
def interrupts_ignored() -> Iterator[None]:
    """A process that starts meanwhile ignores Ctrl-C for good, and leaves it to this one to stop it."""
    with _handled_by(signal.SIG_IGN, instead_of=signal.default_int_handler):
        yield


@contextmanager
def _handled_by(handler: Any, *, instead_of: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not instead_of:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, instead_of)


def _leave(number: int, frame: Any) -> None:
    # An exception could be swallowed, or turned into another, by a library that is being imported.
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in ("ddml", "-mddml")
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("ddml", "ddml.exe")


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
