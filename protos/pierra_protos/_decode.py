"""Messages into problems, options and results.

A message is untrusted. It can only name registered kinds and hand them plain values; whatever is
wrong with it ends in an InputError.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from pierra import Certificate, InputError, Normal, Problem, Progress, Result, Status, WorkerInfo
from pierra._base.description import build
from pierra._base.frames import Frame
from pierra._base.tables import labelled
from pierra._problem.options import Options
from pierra.models._base import AbstractModel
from pierra_protos._arrays import get_array, get_sparse
from pierra_protos.v1 import problem_pb2 as wire

MessageT = TypeVar("MessageT", bound=Message)

_NO_PAYLOAD = memoryview(b"")
_STATUSES = {wire.Status.Value(f"STATUS_{status.name}"): status for status in Status}
# How a constructor that trusts its annotations fails on an argument of another type.
_WRONG_TYPE = (TypeError, ValueError, AttributeError, LookupError, ArithmeticError)


def parse(kind: type[MessageT], raw: bytes) -> MessageT:
    try:
        return kind.FromString(raw)
    except DecodeError:
        raise InputError("The message is malformed, or nested too deeply.") from None


class Decoder:
    """Reads the messages whose large arrays lie in `payload`; those arrays are views of it."""

    def __init__(self, payload: memoryview = _NO_PAYLOAD) -> None:
        self._payload = payload

    def problem(
        self, message: wire.Problem, admit: Callable[[AbstractModel], object] | None = None
    ) -> Problem:
        """`admit` may refuse a model before it builds its problem."""
        if message.HasField("model"):
            if len(message.ListFields()) > 1:
                raise InputError("A problem with a model takes no sets, points, weights or shape.")
            model = self._described("model", message.model)
            if admit is not None:
                admit(model)
            return model.problem()
        return Problem(
            [self._described("set", description) for description in message.sets],
            nearest_to=self._optional_array(message, "nearest_to"),
            start=self._optional_array(message, "start"),
            weights=self._optional_array(message, "weights"),
            shape=tuple(message.shape) or None,
        )

    def options(self, message: wire.Options) -> Options:
        given = {field.name: value for field, value in message.ListFields()}
        if "method" in given:
            given["method"] = self._described("method", message.method)
        if "warm_start" in given:
            given["warm_start"] = self.result(message.warm_start)
        return Options(**given)

    def result(self, message: wire.Result) -> Result:
        proof = message.certificate
        certificate = Certificate(
            normals=tuple(map(self._normal, proof.normals)),
            radius=proof.radius,
            gap=proof.gap,
            shifts={shift.name: shift.distance for shift in proof.shifts},
        )
        return Result(
            x=self._floats(message.x),
            status=decode_status(message.status),
            message=message.message,
            violation=message.violation,
            distance=message.distance if message.HasField("distance") else None,
            objective=message.objective if message.HasField("objective") else None,
            rounds=message.rounds,
            projections=message.projections,
            seconds=message.seconds,
            method=message.method,
            tol=message.tol,
            workers=tuple(WorkerInfo(each.host, each.pid, each.shards) for each in message.workers),
            history=tuple(map(decode_progress, message.history)),
            normals=tuple(map(self._normal, message.normals)),
            certificate=certificate if message.HasField("certificate") else None,
            conflict=list(message.conflict),
            answer=self.value(message.answer),
            model=message.model if message.HasField("model") else None,
        )

    def value(self, message: wire.Value) -> Any:
        match kind := message.WhichOneof("kind"):
            case None:
                return None
            case "array":
                return get_array(message.array, self._payload)
            case "sparse":
                return get_sparse(message.sparse, self._payload)
            case "list":
                return [self.value(item) for item in message.list.items]
            case "tuple":
                return tuple(self.value(item) for item in message.tuple.items)
            case "mapping":
                entries = message.mapping.entries
                return {self._label(entry.key): self.value(entry.value) for entry in entries}
            case "set" | "method":
                return self._described(kind, getattr(message, kind))
            case "table":
                cells, labels = get_array(message.table.cells, self._payload), message.table.labels
                if cells.shape != (len(labels), len(labels)):
                    raise InputError("A table must be square, with a label for each row.")
                return labelled(cells, [self._label(label) for label in labels])
            case "frame":
                try:
                    return Frame.unpacked(self.value(message.frame)).shown()
                except _WRONG_TYPE as error:
                    raise InputError(f"A frame is malformed: {error}") from error
            case _:
                return getattr(message, kind)

    def _label(self, message: wire.Value) -> Any:
        if message.WhichOneof("kind") == "tuple":
            return tuple(map(self._label, message.tuple.items))
        if message.WhichOneof("kind") not in ("integer", "number", "text", "flag"):
            raise InputError("A key or label must be a number or text.")
        return self.value(message)

    def _described(self, family: str, message: wire.Description) -> Any:
        arguments = {name: self.value(value) for name, value in sorted(message.arguments.items())}
        try:
            return build(family, message.kind, arguments)
        except InputError:
            raise
        except _WRONG_TYPE as error:
            raise InputError(f"{family} {message.kind!r} refuses its arguments: {error}") from error

    def _normal(self, message: wire.Normal) -> Normal:
        rows = self._optional_array(message, "rows")
        if rows is not None and (rows.dtype.kind != "i" or rows.ndim != 1):
            raise InputError("A normal's rows must be a list of signed integers.")
        vector, point = self._floats(message.vector), self._floats(message.point)
        return Normal(message.set_index, vector, point, rows)

    def _floats(self, message: wire.Array) -> np.ndarray:
        array = get_array(message, self._payload)
        if array.dtype != np.float64:
            raise InputError(f"The points and normals of a result are float64, not {array.dtype}.")
        return array

    def _optional_array(self, message: Any, field: str) -> np.ndarray | None:
        if message.HasField(field):
            return get_array(getattr(message, field), self._payload)
        return None


def decode_progress(message: wire.Progress) -> Progress:
    point = (message.point[0], message.point[1]) if len(message.point) == 2 else None
    return Progress(message.round, message.violation, message.error, message.seconds, point)


def decode_status(status: wire.Status.ValueType) -> Status:
    """A status that is unset, or newer than this code, claims no verdict."""
    return _STATUSES.get(status, Status.INTERRUPTED)
