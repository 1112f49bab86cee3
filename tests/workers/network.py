"""Hosts in network namespaces, joined by a switch in another. None can reach anything else."""

import contextlib
import shutil
import subprocess

import pytest

from tests.workers.support import ROOT


class Host:
    """A network and mount namespace, which lasts as long as a process that waits on our pipe."""

    def __init__(self, stack, address=None):
        self.address = address
        command = ["unshare", "--net", "--mount", "sh", "-c", "ip link set lo up && echo && cat"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        holder = stack.enter_context(subprocess.Popen(command, cwd=ROOT, **pipes))
        if not holder.stdout.readline():
            pytest.skip(f"namespaces cannot be made here: {holder.stderr.read().decode().strip()}")
        self.pid = holder.pid
        self.prefix = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--wd"]

    def run(self, *command):
        command = [*self.prefix, *map(str, command)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Network(contextlib.ExitStack):
    def __enter__(self):
        for tool in ("unshare", "nsenter", "ip", "ss"):
            if not shutil.which(tool):
                pytest.skip(f"namespaces cannot be made without {tool}")
        self._switch = Host(self)
        self._switch.run("ip", "link", "add", "switch", "up", "type", "bridge")
        self._ports = {}
        return self

    def add_host(self):
        host = Host(self, f"10.77.0.{len(self._ports) + 1}")
        port = self._ports[host] = f"port{len(self._ports)}"
        peer = ["peer", "name", "eth0", "netns", host.pid]
        self._switch.run("ip", "link", "add", port, "type", "veth", *peer)
        host.run("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        # With a default route, a stray packet would be sent and counted rather than refused.
        host.run("ip", "route", "add", "default", "via", "10.77.0.254")
        self.mend(host)
        return host

    def cut(self, host):
        """Packets vanish, and neither side is told."""
        self._switch.run("ip", "link", "set", self._ports[host], "nomaster")

    def mend(self, host):
        self._switch.run("ip", "link", "set", self._ports[host], "master", "switch", "up")


def tried_to_leave(host):
    """Whether the host ever looked for its gateway, which does not exist."""
    return bool(host.run("ip", "neighbour", "show", "10.77.0.254", "nud", "all").strip())
