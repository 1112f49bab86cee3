"""A real `pierra serve` process, and the means to watch it and wait for it."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

SERVE = [sys.executable, "-m", "pierra_cli", "serve"]


def wait_until(condition, seconds=120, pause=0.02):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {seconds} s: {condition}")
        time.sleep(pause)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Service:
    """Has two workers unless the flags say otherwise, and keeps its port when restarted."""

    def __init__(self, data_dir, *flags, environment=None, launcher=()):
        self.data_dir = Path(data_dir)
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        self.flags = ["--data-dir", str(data_dir), "--port", str(port), *map(str, flags)]
        if not {"--workers", "--ray-address"} & {*self.flags}:
            self.flags += ["--workers", "2"]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("PIERRA_")}
        self._environment = inherited | (environment or {})
        self._launcher = list(launcher)
        self.process = None

    def __enter__(self):
        self._log = tempfile.NamedTemporaryFile("ab", prefix="pierra-", suffix=".log")
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *exception):
        if self.process.poll() is None:
            self.stop()
        self._log.close()

    def start(self, wait=True):
        self.process = subprocess.Popen(
            [*self._launcher, *SERVE, *self.flags],
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=self._environment,
            text=True,
        )
        if wait:
            self.wait_ready()
        return self

    def wait_ready(self):
        if not self.process.stdout.readline().startswith("Pierra is serving"):
            raise RuntimeError(f"the service did not start:\n{self.log()}")

    def stop(self):
        """SIGTERM; returns the exit code."""
        return self._end(self.process.terminate)

    def kill(self):
        self._end(self.process.kill)

    def log(self):
        return Path(self._log.name).read_text(errors="replace")

    def events(self, event, **details):
        lines = self.log().split("\n")[:-1]
        records = [json.loads(line) for line in lines if line.startswith('{"time"')]
        return [r for r in records if {"event": event, **details}.items() <= r.items()]

    def descendants(self, title=""):
        """The service's own processes whose command line holds `title`."""
        found = []
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if title in " ".join(process.cmdline()) and is_running(process):
                    found.append(process)
        return found

    def _end(self, send_signal):
        """However the service ends, it must take all its processes with it."""
        family = self.descendants()
        send_signal()
        try:
            self.process.wait(60)
            wait_until(lambda: not any(map(is_running, family)), 30)
        finally:
            self.process.kill()
            self.process.stdout.close()
            for process in filter(is_running, family):
                process.kill()
        return self.process.returncode
