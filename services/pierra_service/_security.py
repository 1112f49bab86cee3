"""Who may call: bearer tokens and TLS."""

import hashlib
import hmac
import re
import ssl
from dataclasses import dataclass
from pathlib import Path

import grpc

from pierra import InputError
from pierra_service._errors import RefusalError
from pierra_service._settings import Settings

_TOKEN_LINE = re.compile(r"([\w.@-]{1,64})\s+([!-~]{16,1024})(\s+admin)?")


@dataclass(frozen=True)
class Caller:
    name: str
    admin: bool

    def may_see(self, owner: str) -> bool:
        return self.admin or self.name == owner


class Tokens:
    """The callers of a tokens file; without one, everybody is a nameless admin."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._callers: dict[bytes, Caller] = {}
        self.reload()

    def reload(self) -> None:
        """Read the file again; if it is faulty, raise and keep the tokens as they were."""
        if self._path is None:
            return
        callers = {}
        text = _read(self._path).decode("utf-8-sig", errors="replace")
        for number, line in enumerate(map(str.strip, text.splitlines()), 1):
            if not line or line.startswith("#"):
                continue
            match = _TOKEN_LINE.fullmatch(line)
            # The line is never quoted: it may hold a token.
            if match is None:
                raise InputError(
                    f"{self._path}, line {number}: expected NAME TOKEN or NAME TOKEN admin, "
                    "with a token of at least 16 ASCII characters."
                )
            if _digest(match[2]) in callers:
                raise InputError(f"{self._path}, line {number}: an earlier line has this token.")
            callers[_digest(match[2])] = Caller(match[1], admin=bool(match[3]))
        if not callers:
            raise InputError(f"{self._path} holds no token.")
        self._callers = callers

    def identify(self, authorization: str) -> Caller:
        if self._path is None:
            return Caller("", admin=True)
        scheme, _, token = authorization.partition(" ")
        # Digests have one length and all are compared, so the time taken tells nothing.
        offered = _digest(token.strip())
        found = [who for known, who in self._callers.items() if hmac.compare_digest(known, offered)]
        if scheme.lower() == "bearer" and found:
            return found[0]
        reason = "does not know this token" if authorization else "needs a token"
        raise RefusalError(grpc.StatusCode.UNAUTHENTICATED, f"The service {reason}.")


def tls_credentials(settings: Settings) -> grpc.ServerCredentials | None:
    if settings.server_cert is None or settings.server_key is None:
        return None
    pair = _read(settings.server_key), _read(settings.server_cert)
    authority = _read(settings.client_ca) if settings.client_ca else None
    # gRPC would report a faulty file only as a port that it cannot bind.
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.server_cert, settings.server_key, password="")
        if settings.client_ca:
            context.load_verify_locations(settings.client_ca)
    except ssl.SSLError as error:
        raise InputError(
            f"The TLS files must be PEM, and the key unencrypted and the certificate's: {error}"
        ) from None
    return grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
