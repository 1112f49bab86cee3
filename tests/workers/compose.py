"""Runs docker-compose.yml's own commands, with a host in a namespace for each container."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import yaml

from tests.service.running import wait_until
from tests.workers.support import ROOT, running

COMPOSE_FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE_FILE.read_text())["services"]


def interpolate(text):
    """What Compose makes of a value when no variable is set."""
    return re.sub(r"\$\$|\$\{\w+:-([^}]*)\}", lambda match: match[1] or "$", text)


class Container:
    """Has its own network, /srv and temporary folder, and shares only the named volumes."""

    def __init__(self, network, folder, name):
        if not os.path.isdir("/srv") or any(
            Path(path).is_relative_to("/srv") for path in (ROOT, sys.prefix, folder)
        ):
            pytest.skip("the containers' /srv cannot be laid over this machine's")
        self.service, self.host = SERVICES[name], network.add_host()
        self.log = folder / f"{name}-{self.host.address}.log"
        self.process = None
        (folder / "hosts").touch()
        with (folder / "hosts").open("a") as hosts:
            print(f"127.0.0.1 localhost\n{self.host.address} {name}", file=hosts)
        self.host.run("mount", "--bind", folder / "hosts", "/etc/hosts")
        self.host.run("mount", "-t", "tmpfs", "tmpfs", "/srv")
        self.host.run("mkdir", "/srv/tmp", "/srv/pierra")
        for volume in self.service["volumes"]:
            source, target, *mode = volume.split(":")
            (folder / source).mkdir(exist_ok=True)
            self.host.run("mkdir", target)
            self.host.run("mount", "-o", ",".join(["bind", *mode]), folder / source, target)
        self.environment = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "HOME": "/srv/pierra",
            "TMPDIR": "/srv/tmp",
            # Answers are compared bit for bit, so every host must use the same BLAS kernels.
            **{key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")},
            **self.service.get("environment", {}),
        }
        network.callback(self.end)

    def start(self):
        command = self.service["command"]
        if isinstance(command, str):
            command = shlex.split(command)
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.host.prefix, *map(interpolate, command)],
                env=self.environment,
                stdout=log,
                stderr=log,
            )
        return self

    def healthy(self):
        assert self.process.poll() is None, self.log.read_text()
        form, *words = map(interpolate, self.service["healthcheck"]["test"])
        command = [*self.host.prefix, *(["sh", "-c"] if form == "CMD-SHELL" else []), *words]
        return not subprocess.run(command, env=self.environment, capture_output=True).returncode

    def end(self, gently=False):
        """Signal the command alone. Its children must go by themselves."""
        if self.process is None or self.process.poll() is not None:
            return None
        family = psutil.Process(self.process.pid).children(recursive=True)
        (self.process.terminate if gently else self.process.kill)()
        self.process.wait(60)
        wait_until(lambda: not running(family), 30)
        return self.process.returncode
