"""Times status calls from a process of its own, so that busy clients do not add to them."""

import multiprocessing
import time

from pierra_client import Client


class StatusProbe:
    """After the block, `calls` holds each call's start (time.monotonic) and duration."""

    def __init__(self, address):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_probe, args=(address, theirs), daemon=True)

    def __enter__(self):
        self._process.start()
        self._pipe.recv()
        return self

    def __exit__(self, *exception):
        self._pipe.send("stop")
        self.calls = self._pipe.recv()
        self._process.join()


def _probe(address, pipe):
    calls = []
    with Client(address) as client:
        client.status()
        pipe.send("ready")
        while not pipe.poll(0.02):
            began = time.monotonic()
            client.status()
            calls.append((began, time.monotonic() - began))
    pipe.send(calls)
