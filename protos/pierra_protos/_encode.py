"""Problems, options and results into messages."""

from typing import Any

import numpy as np
from scipy import sparse

from pierra import InputError, Normal, Problem, Progress, Result, Status
from pierra._base.description import Described, require_portable
from pierra._base.frames import Frame, PlainFrame
from pierra._base.tables import is_square_table
from pierra._problem.options import Options
from pierra_protos._arrays import Payload
from pierra_protos.v1 import problem_pb2 as wire


class Encoder:
    """Fills in messages. Their large arrays gather in `payload`, to be sent after them."""

    def __init__(self) -> None:
        self.payload = Payload()

    def problem(self, problem: Problem, message: wire.Problem) -> None:
        require_portable(problem)
        if problem.model is not None:
            self._description(problem.model, message.model)
            return
        for term in problem.sets:
            self._description(term, message.sets.add())
        for name in ("nearest_to", "start", "weights"):
            if (array := getattr(problem, name)) is not None:
                self.payload.put(array, getattr(message, name))
        message.shape.extend(problem.shape)
        if not problem.shape and problem.nearest_to is None and problem.start is None:
            # An empty shape reads as none given, so a point must show that x is one number.
            self.payload.put(np.zeros(()), message.start)

    def options(self, options: Options, message: wire.Options) -> None:
        if isinstance(options.method, str):
            message.method.kind = options.method
        else:
            require_portable(options.method)
            self._description(options.method, message.method)
        for name in ("tol", "max_rounds", "time_limit", "seed", "threads"):
            if (value := getattr(options, name)) is not None:
                setattr(message, name, value)
        if options.warm_start is not None:
            self.result(options.warm_start, message.warm_start)

    def result(self, result: Result, message: wire.Result) -> None:
        self.payload.put(np.asarray(result.x), message.x)
        message.MergeFrom(
            wire.Result(
                status=encode_status(result.status),
                message=result.message,
                violation=result.violation,
                distance=result.distance,
                objective=result.objective,
                rounds=result.rounds,
                projections=result.projections,
                seconds=result.seconds,
                method=result.method,
                tol=result.tol,
                workers=[wire.Worker(**vars(worker)) for worker in result.workers],
                history=map(encode_progress, result.history),
                conflict=result.conflict,
                model=result.model,
            )
        )
        self.value(result.answer, message.answer)
        for normal in result.normals:
            self._normal(normal, message.normals.add())
        if (proof := result.certificate) is not None:
            message.certificate.radius, message.certificate.gap = proof.radius, proof.gap
            for normal in proof.normals:
                self._normal(normal, message.certificate.normals.add())
            for name, distance in proof.shifts.items():
                message.certificate.shifts.add(name=name, distance=distance)

    def value(self, value: Any, message: wire.Value) -> None:
        match value.item() if isinstance(value, np.generic) else value:
            case None:
                message.SetInParent()
            case bool(flag):
                message.flag = flag
            case int(integer) if -(2**63) <= integer < 2**63:
                message.integer = integer
            case float(number):
                message.number = number
            case str(text):
                message.text = checked_text("A name or label", text)
            case np.ndarray():
                self.payload.put(value, message.array)
            case list() | tuple():
                sequence = message.list if isinstance(value, list) else message.tuple
                sequence.SetInParent()
                for item in value:
                    self.value(item, sequence.items.add())
            case dict() if not isinstance(value, PlainFrame):
                message.mapping.SetInParent()
                for key, item in value.items():
                    entry = message.mapping.entries.add()
                    self.value(key, entry.key)
                    self.value(item, entry.value)
            case Described(family="set" | "method" as family):
                self._description(value, getattr(message, family))
            case _ if sparse.issparse(value):
                self.payload.put_sparse(value.tocsr(), message.sparse)
            case _ if is_square_table(value):
                self.payload.put(value.to_numpy(), message.table.cells)
                for label in value.columns.tolist():
                    self.value(label, message.table.labels.add())
            case _ if (frame := Frame.of(value)) is not None:
                self.value(frame.packed(), message.frame)
            case _:
                raise InputError(f"This {type(value).__name__} cannot be sent to or by a service.")

    def _description(self, described: Described, message: wire.Description) -> None:
        message.kind = described.kind
        for name, argument in described.arguments().items():
            self.value(argument, message.arguments[name])

    def _normal(self, normal: Normal, message: wire.Normal) -> None:
        message.set_index = normal.set_index
        self.payload.put(normal.vector, message.vector)
        self.payload.put(normal.point, message.point)
        if normal.rows is not None:
            self.payload.put(normal.rows, message.rows)


def encode_progress(progress: Progress) -> wire.Progress:
    return wire.Progress(**vars(progress))


def encode_status(status: Status) -> wire.Status.ValueType:
    return wire.Status.Value(f"STATUS_{status.name}")


def checked_text(what: str, text: object) -> str:
    """Text that UTF-8 can carry, which a lone surrogate from a file name is not."""
    if not isinstance(text, str) or text.encode(errors="replace").decode() != text:
        raise InputError(f"{what} must be Unicode text, not {text!a}.")
    return text
