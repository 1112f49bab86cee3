"""A TCP relay on loopback that drops its connections on cue."""

import contextlib
import selectors
import socket
import threading


class Proxy:
    """Set `cut_after` to lose the connection once that many more bytes have passed either way."""

    def __init__(self, target):
        host, port = target.split(":")
        self._target = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.cut_after = None
        self.cut_on_reply = None
        """A function of the service's bytes; when it is true they are lost with the connection."""
        self.cuts = self.bytes_passed = 0
        self._closing = False
        self._threads = [threading.Thread(target=self._accept)]

    def __enter__(self):
        self._threads[0].start()
        return self

    def __exit__(self, *exception):
        self._closing = True
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _accept(self):
        self._listener.settimeout(0.05)
        while not self._closing:
            with contextlib.suppress(TimeoutError):
                client, _ = self._listener.accept()
                self._threads.append(threading.Thread(target=self._relay, args=[client]))
                self._threads[-1].start()

    def _relay(self, client):
        with (
            client,
            contextlib.suppress(OSError),
            socket.create_connection(self._target) as service,
            selectors.DefaultSelector() as selector,
        ):
            selector.register(client, selectors.EVENT_READ, service)
            selector.register(service, selectors.EVENT_READ, client)
            while not self._closing:
                for key, _ in selector.select(0.05):
                    data = key.fileobj.recv(2**16)
                    if not data or self._cuts(data, is_reply=key.fileobj is service):
                        return
                    key.data.sendall(data)
                    self.bytes_passed += len(data)

    def _cuts(self, data, is_reply):
        if self.cut_after is not None:
            self.cut_after -= len(data)
        if (self.cut_after or 0) < 0:
            self.cut_after = None
        elif is_reply and self.cut_on_reply and self.cut_on_reply(data):
            self.cut_on_reply = None
        else:
            return False
        self.cuts += 1
        return True
