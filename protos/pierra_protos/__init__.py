"""The wire format, which the service and the client share.

The interface that lasts is the .proto files in v1; the Python names here serve those two alone.
"""

from pierra_protos._arrays import CHUNK_BYTES, check_array
from pierra_protos._decode import Decoder, decode_progress, decode_status, parse
from pierra_protos._encode import Encoder, checked_text, encode_progress, encode_status

RETRY_KEY = "pierra-retry"
"""In trailing metadata: the refusal will soon pass, so the client may try again by itself."""

__all__ = [
    "CHUNK_BYTES",
    "RETRY_KEY",
    "Decoder",
    "Encoder",
    "check_array",
    "checked_text",
    "decode_progress",
    "decode_status",
    "encode_progress",
    "encode_status",
    "parse",
]
