"""What surrounds every call: authentication, parsing, status codes and timing."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

from pierra import InputError
from pierra_protos import RETRY_KEY, parse
from pierra_protos.v1 import service_pb2
from pierra_service import _metrics
from pierra_service._errors import RefusalError, clipped, is_disk_full
from pierra_service._logs import log
from pierra_service._security import Caller, Tokens

SERVICE = service_pb2.DESCRIPTOR.services_by_name["Solver"]
# A peer that neither sends nor takes a message for this long loses its place.
_IDLE_SECONDS = 120.0
_MAX_REQUEST_BYTES = 2**12

MessageT = TypeVar("MessageT", bound=Message)


class Call:
    """One call of an authenticated caller."""

    def __init__(self, context: grpc.aio.ServicerContext, caller: Caller) -> None:
        self._context = context
        self.caller = caller

    async def receive(self) -> bytes | None:
        """The next message, or None when the caller has sent its last."""
        async with asyncio.timeout(_IDLE_SECONDS):
            raw = await self._context.read()
        return None if raw is grpc.aio.EOF else raw

    async def request(self, kind: type[MessageT]) -> MessageT:
        raw = await self.receive()
        if raw is None or len(raw) > _MAX_REQUEST_BYTES:
            raise InputError(f"Expected a {kind.__name__} of at most {_MAX_REQUEST_BYTES} bytes.")
        return parse(kind, raw)

    async def send(self, reply: Message | bytes) -> None:
        raw = reply if isinstance(reply, bytes) else reply.SerializeToString()
        async with asyncio.timeout(_IDLE_SECONDS):
            await self._context.write(raw)


def handlers(
    calls: dict[str, Callable[[Call], Awaitable[None]]], tokens: Tokens
) -> grpc.GenericRpcHandler:
    """Serve `calls` by name.

    All are served as streams of bytes, which on the wire includes a single request and reply.
    That way nothing is read, let alone parsed, before the token has been checked.
    """

    def handler(name: str) -> grpc.RpcMethodHandler:
        async def serve(_requests: Any, context: grpc.aio.ServicerContext) -> None:
            began, code = time.monotonic(), StatusCode.CANCELLED
            try:
                authorization = dict(context.invocation_metadata() or ()).get("authorization", "")
                await calls[name](Call(context, tokens.identify(str(authorization))))
                code = StatusCode.OK
            except grpc.aio.InternalError:
                pass  # The caller has gone.
            except Exception as error:
                refusal = _refusal(name, error)
                code = refusal.code
                if code == StatusCode.UNAUTHENTICATED:
                    log.warning("access denied", extra={"call": name, "peer": context.peer()})
                context.set_code(code)
                context.set_details(clipped(str(refusal)))
                if refusal.transient:
                    context.set_trailing_metadata([(RETRY_KEY, "1")])
            finally:
                _metrics.CALLS.labels(name, code.name).observe(time.monotonic() - began)

        return grpc.stream_stream_rpc_method_handler(serve)

    table = {method.name: handler(method.name) for method in SERVICE.methods}
    return grpc.method_handlers_generic_handler(SERVICE.full_name, table)


def _refusal(call: str, error: Exception) -> RefusalError:
    if isinstance(error, RefusalError):
        return error
    if isinstance(error, InputError):
        return RefusalError(StatusCode.INVALID_ARGUMENT, str(error))
    if isinstance(error, TimeoutError):
        return RefusalError(StatusCode.DEADLINE_EXCEEDED, "The call was idle for too long.")
    if is_disk_full(error):
        return RefusalError(StatusCode.RESOURCE_EXHAUSTED, "The service's disk is full.")
    log.error("call failed", exc_info=error, extra={"call": call})
    return RefusalError(StatusCode.INTERNAL, "The service failed; its log has the cause.")
