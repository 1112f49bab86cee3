"""Keeps a node's logs bounded. Ray rotates its own, but keeps those of every worker that was."""

import contextlib
import os
import re
import time
from pathlib import Path

import psutil

LOG_NAME = "log"
_PAUSE_SECONDS = 60.0
_MOST_LOG_BYTES = 16 << 20
_OF_A_WORKER = re.compile(
    r"(?:worker|python-core-worker|event_CORE_WORKER|event_EXPORT_TASK)"
    r"(?:-.*)?[-_](\d+)(?:\.\d)?\.(?:log|out|err)(?:\.\d)?"
)


def keep_pruning(folder: Path) -> None:
    while True:
        time.sleep(_PAUSE_SECONDS)
        with contextlib.suppress(OSError):
            prune(folder)


def prune(folder: Path, kept: int = 100) -> None:
    """Leave the newest `kept` files of workers that have ended, for they may tell why."""
    ended = [
        path
        for path in folder.glob("session_[0-9]*/logs/**/*")
        if (match := _OF_A_WORKER.fullmatch(path.name)) and not psutil.pid_exists(int(match[1]))
    ]
    for path in sorted(ended, key=os.path.getmtime, reverse=True)[kept:]:
        path.unlink()
    if (folder / LOG_NAME).stat().st_size > _MOST_LOG_BYTES:
        os.truncate(folder / LOG_NAME, 0)
