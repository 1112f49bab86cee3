"""A data folder as the first release wrote it. Never change this: later releases must open it."""

import contextlib
import sqlite3
import struct
import time

QUEUED, DONE = "a" * 16, "b" * 16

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
# Solved in 7 rounds; x is the payload.
_OUTCOME = "0a0f0a0b0a051201022800100138071010"
_QUEUED_JOB = "0a106161616161616161616161616161616112036f6c6420013a060880f7c4d506"
_DONE_JOB = "0a106262626262626262626262626262626212036f6c6420033a060880f7c4d5064a060881f7c4d5065801"


def write(folder):
    for job_id, name, message, payload in (
        (QUEUED, "problem", _SUBMISSION, (-3, 0.5)),
        (DONE, "result", _OUTCOME, (0.25, 4)),
    ):
        head = struct.pack("<Q", len(message) // 2) + bytes.fromhex(message)
        path = folder / "jobs" / job_id / name
        path.parent.mkdir(parents=True)
        path.write_bytes(head + bytes(-len(head) % 64) + struct.pack("<2d", *payload))
    with contextlib.closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
        database.executescript(f"""{_SCHEMA}
            INSERT INTO jobs VALUES (1, '{QUEUED}', '', NULL, x'', 1, NULL, x'{_QUEUED_JOB}', NULL);
            INSERT INTO jobs
            VALUES (2, '{DONE}', '', NULL, x'', 3, {time.time()}, x'{_DONE_JOB}', x'0a020807');
        """)
