"""Runs the command in a process whose standard error is a terminal."""

import os
import pty
import select
import signal
import subprocess
import sys


def interrupt_once_shown(text, *arguments):
    """Press Ctrl-C when `text` has shown twice. Gives the exit code, the output and the screen."""
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "pierra_cli", *arguments],
        stdout=subprocess.PIPE,
        stderr=terminal,
        text=True,
        env=os.environ | {"TERM": "xterm"},
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        shown = b""
        while shown.count(text.encode()) < 2:
            assert select.select([screen], [], [], 60)[0], shown
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        output = process.communicate(timeout=60)[0]
        while select.select([screen], [], [], 0.05)[0]:
            shown += os.read(screen, 4096)
        return process.returncode, output, shown.decode()
    finally:
        process.kill()
        process.wait()
        os.close(screen)
        os.close(terminal)
