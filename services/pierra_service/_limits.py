"""The limits on a submission, each checked before anything that it claims is allocated."""

import math
import unicodedata
from collections.abc import Iterator

from google.protobuf.message import Message

from pierra import InputError, Problem
from pierra._problem.options import Options
from pierra.models._base import AbstractModel
from pierra_protos import Decoder, check_array, parse
from pierra_protos.v1.outline_pb2 import SubmissionOutline
from pierra_protos.v1.problem_pb2 import Array, Description, SparseMatrix, Value
from pierra_protos.v1.service_pb2 import Submission, SubmitRequest
from pierra_service._settings import Settings, flag_of

MAX_PRIORITY = 10
_MAX_LABEL_LENGTH = 200
_MAX_AXES = 32
# Controls, line breaks, and the marks that reverse the direction of text.
_FORBIDDEN_CATEGORIES = {"Cc", "Zl", "Zp"}
_FORBIDDEN_DIRECTIONS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def require_within(settings: Settings, limit: str, amount: int, what: str) -> None:
    """Refuse an `amount` above the setting `limit`; `what` is a sentence with {} for the amount."""
    allowed = getattr(settings, limit)
    if amount > allowed:
        raise InputError(
            f"{what.format(_stated(amount))}; this service allows {allowed:,} ({flag_of(limit)})."
        )


def check_outline(submission: SubmissionOutline) -> None:
    """The checks of what surrounds the problem."""
    _check_label("name", submission.name)
    _check_label("request id", submission.request_id)
    if abs(submission.priority) > MAX_PRIORITY:
        raise InputError(f"priority must be from {-MAX_PRIORITY} to {MAX_PRIORITY}.")
    if submission.HasField("workers") and submission.workers == 0:
        raise InputError("workers must be at least 1.")


def check_contents(submission: Submission, settings: Settings) -> None:
    """The checks of the problem and its options, in time linear in the message."""
    if not submission.HasField("problem"):
        raise InputError("The submission has no problem.")
    problem, threads = submission.problem, submission.options.threads
    require_within(settings, "max_threads", threads, "The job asks for {} threads")
    require_within(settings, "max_sets", len(problem.sets), "The problem has {} sets")
    if len(problem.shape) > _MAX_AXES:
        raise InputError(f"The problem's shape has more than {_MAX_AXES} axes.")
    sets = payload_used = 0
    for root in (submission.problem, submission.options):
        for part, depth in _parts(root, 0):
            require_within(settings, "max_nesting", depth, "Arguments are nested {} deep")
            if isinstance(part, Array):
                payload_used += check_array(part, submission.payload_bytes)
                if 0 in part.shape:
                    claimed = math.prod(length or 1 for length in part.shape)
                    require_within(settings, "max_dimension", claimed, "An empty array spans {}")
            elif isinstance(part, SparseMatrix):
                require_within(settings, "max_dimension", part.columns, "A matrix has {} columns")
            elif isinstance(part, Description):
                sets += root is not submission.options
    require_within(settings, "max_sets", sets, "The problem has {} sets")
    # Arrays that shared their bytes could claim any multiple of the upload.
    if payload_used > submission.payload_bytes:
        raise InputError("Arrays overlap in the payload.")
    for shape in (problem.shape, problem.nearest_to.shape, problem.start.shape):
        size = math.prod(length or 1 for length in shape)
        require_within(settings, "max_dimension", size, "The problem has {} variables")
    _require_known_fields(submission)


def decode_within_limits(
    request: bytes, payload: memoryview, settings: Settings
) -> tuple[Problem, Options, int | None]:
    """The problem, options and number of workers of a stored submission."""

    def admit(model: AbstractModel) -> None:
        if (needed := 8 * model.footprint()) > settings.job_memory:
            raise InputError(
                f"The model {model.kind!r} needs about {_stated(needed)} bytes; this service "
                f"allows {settings.job_memory:,} (--max-job-memory)."
            )

    submission = parse(SubmitRequest, request).submission
    if len(payload) != submission.payload_bytes:
        raise OSError("the job's problem file is damaged")
    check_contents(submission, settings)
    decoder = Decoder(payload)
    problem = decoder.problem(submission.problem, admit)
    require_within(settings, "max_dimension", problem.size, "The problem has {} variables")
    return problem, decoder.options(submission.options), submission.workers or None


def _require_known_fields(submission: Submission) -> None:
    """To pass over a later release's field would be to solve another problem than was asked."""
    if submission.options.HasField("warm_start"):
        submission.options.warm_start.DiscardUnknownFields()  # A hint, which may say more.
    size = submission.ByteSize()
    submission.DiscardUnknownFields()
    if submission.ByteSize() < size:
        raise InputError("The submission has a field that this service does not know; upgrade it.")


def _stated(amount: int) -> str:
    return f"{amount:,}" if amount < 10**30 else "1e30 or more"


def _parts(message: Message, depth: int) -> Iterator[tuple[Message, int]]:
    """`message` and every message inside it, each with the number of values around it."""
    yield message, depth
    if isinstance(message, Array):
        return
    depth += isinstance(message, Value)
    for field, content in message.ListFields():
        if field.message_type is None:
            continue
        if field.message_type.GetOptions().map_entry:
            content = content.values()
        for child in [content] if isinstance(content, Message) else content:
            yield from _parts(child, depth)


def _check_label(what: str, text: str) -> None:
    if len(text) > _MAX_LABEL_LENGTH:
        raise InputError(f"A job's {what} may have at most {_MAX_LABEL_LENGTH} characters.")
    for character in text:
        if (
            unicodedata.category(character) in _FORBIDDEN_CATEGORIES
            or unicodedata.bidirectional(character) in _FORBIDDEN_DIRECTIONS
        ):
            raise InputError(f"A job's {what} may not hold the control character {character!a}.")
