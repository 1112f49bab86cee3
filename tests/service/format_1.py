"""A data folder as the first release wrote it. Never change this: later releases must open it."""

import contextlib
import sqlite3
import struct
import time
from pathlib import Path

QUEUED, DONE, PAUSED = "a" * 16, "b" * 16, "c" * 16

_SCHEMA = """
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, owner TEXT NOT NULL,
    request_id TEXT, fingerprint BLOB NOT NULL, state INTEGER NOT NULL, finished REAL,
    job BLOB NOT NULL, history BLOB, UNIQUE (owner, request_id)
);
CREATE INDEX jobs_by_owner ON jobs (owner, number);
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE INDEX jobs_by_end ON jobs (finished);
PRAGMA user_version = 1;
"""
# The point of the box [0, 1]^2 nearest the payload.
_SUBMISSION = (
    "0a3a0a360a2d0a03626f7812120a056c6f776572120919000000000000000012120a0575707065721209"
    "19000000000000f03f120512010228001810"
)
# The point of the square [-1, 1]^2 on x + y = 1 nearest (-50, 10), by Dykstra's method. Its
# checkpoint is of round 20.
_PAUSED_SUBMISSION = (
    "0ad2010ab7010a490a03626f7812170a056c6f776572120e2a0c08011a08000000000000f0bf12080a046e616d65"
    "120012060a026f6e120012170a057570706572120e2a0c08011a08000000000000f03f0a4e0a0a6879706572706c"
    "616e65121e0a016112192a1708011201021a10000000000000f03f000000000000f03f120e0a0162120919000000"
    "000000f03f12080a046e616d65120012060a026f6e1200121708011201021a1000000000000049c0000000000000"
    "24402a010212160a090a0764796b73747261118dedb5a0f7c6b03e3801"
)
_CHECKPOINT = Path(__file__).with_suffix(".checkpoint")
# Solved in 7 rounds; x is the payload.
_OUTCOME = "0a0f0a0b0a051201022800100138071010"
_QUEUED_JOB = "0a106161616161616161616161616161616112036f6c6420013a060880f7c4d506"
_PAUSED_JOB = "0a106363636363636363636363636363636312036f6c6420013a060880f7c4d506"
_DONE_JOB = "0a106262626262626262626262626262626212036f6c6420033a060880f7c4d5064a060881f7c4d5065801"


def write(folder):
    for job_id, name, message, payload in (
        (QUEUED, "problem", _SUBMISSION, (-3, 0.5)),
        (DONE, "result", _OUTCOME, (0.25, 4)),
        (PAUSED, "problem", _PAUSED_SUBMISSION, ()),
    ):
        head = struct.pack("<Q", len(message) // 2) + bytes.fromhex(message)
        path = folder / "jobs" / job_id / name
        path.parent.mkdir(parents=True)
        path.write_bytes(head + bytes(-len(head) % 64) + struct.pack(f"<{len(payload)}d", *payload))
    (folder / "jobs" / PAUSED / "checkpoint").write_bytes(_CHECKPOINT.read_bytes())
    with contextlib.closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
        database.executescript(f"""{_SCHEMA}
            INSERT INTO jobs VALUES (1, '{QUEUED}', '', NULL, x'', 1, NULL, x'{_QUEUED_JOB}', NULL);
            INSERT INTO jobs
            VALUES (2, '{DONE}', '', NULL, x'', 3, {time.time()}, x'{_DONE_JOB}', x'0a020807');
            INSERT INTO jobs VALUES (3, '{PAUSED}', '', NULL, x'', 1, NULL, x'{_PAUSED_JOB}', NULL);
        """)
