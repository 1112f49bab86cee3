"""Runs a command, and ends all that it started once it or our parent ends, however that happens.

Run by path, as `python _guardian.py PARENT FOLDER COMMAND...` in a new session, so that it
imports next to nothing. Ray's own fate sharing misses workers, which lead process groups.
"""

import contextlib
import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
import time

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_FAREWELL_SECONDS = 2.0
_SWEEP_SECONDS = 10.0


def end_session(leader: int) -> None:
    """Kill the processes of a guardian's session, but for itself, and wait until none runs."""
    deadline = time.monotonic() + _SWEEP_SECONDS
    found = True
    while found and time.monotonic() < deadline:
        found = False
        for pid in psutil.pids():
            with contextlib.suppress(OSError, psutil.Error):
                if pid != leader and os.getsid(pid) == leader:
                    os.kill(pid, signal.SIGKILL)
                    found |= psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        time.sleep(0.01)


def _reap_orphans() -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _guard(parent: int, folder: str, command: list[str]) -> None:
    if sys.platform == "linux":
        # Orphans come to us rather than to an init that may never reap them.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    # A service manager signals all processes at once; the parent decides when Ray may go.
    signal.signal(signal.SIGTERM, lambda *_: None)
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, close_fds=False)
    abandoned = False
    while child.poll() is None and not abandoned:
        # A fork of the parent would keep the pipe open, hence the second test.
        abandoned = bool(select.select([sys.stdin], [], [], 0.1)[0]) or os.getppid() != parent
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_FAREWELL_SECONDS)
    end_session(os.getpid())
    for _ in range(5):
        _reap_orphans()
        time.sleep(0.01)
    if os.getppid() != parent:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _guard(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
