"""The data folder: a SQLite table of jobs, and a folder of files for each."""

import contextlib
import os
import re
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import filelock

from pierra_protos.v1.problem_pb2 import Progress
from pierra_protos.v1.service_pb2 import Job, WatchResponse
from pierra_service._errors import StartupError
from pierra_service._files import JobFiles, sync_folder

# Script n takes a store from format n to n + 1. A released script is never changed.
MIGRATIONS = [
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        owner TEXT NOT NULL,
        request_id TEXT,
        fingerprint BLOB NOT NULL,  -- SHA-256 of the submission and its payload
        state INTEGER NOT NULL,     -- pierra.v1.Job.State
        finished REAL,              -- Unix time
        job BLOB NOT NULL,          -- pierra.v1.Job
        history BLOB,               -- pierra.v1.WatchResponse, once the job has ended
        UNIQUE (owner, request_id)
    );
    CREATE INDEX jobs_by_owner ON jobs (owner, number);
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_end ON jobs (finished);
    """,
]
_JOB_ID = re.compile("[0-9a-f]{16}")
_BALLAST_BYTES = 2**21
_EXPIRY_BATCH = 500


class Store:
    """Jobs on disk. Reads come from one thread and writes from another, so neither waits."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._jobs = folder / "jobs"
        # Given up when the disk is full, so that jobs can still end and be deleted.
        self._ballast = folder / "ballast"
        self._resources = contextlib.ExitStack()
        try:
            self._open()
        except BaseException as error:
            self.close()
            if isinstance(error, filelock.Timeout):
                raise StartupError(f"Another service is using the data folder {folder}.") from None
            if isinstance(error, OSError | sqlite3.Error):
                raise StartupError(f"Cannot open the data folder {folder}: {error}.") from None
            raise

    def close(self) -> None:
        self._resources.close()

    @staticmethod
    def new_id() -> str:
        return secrets.token_hex(8)

    def files(self, job_id: str) -> JobFiles:
        if not _JOB_ID.fullmatch(job_id):
            raise ValueError(f"{job_id!r} is not a job id")
        return JobFiles(self._jobs / job_id)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def get(self, job_id: str) -> Job | None:
        row = self._reader.execute("SELECT job FROM jobs WHERE id = ?", [job_id]).fetchone()
        return row and Job.FromString(row[0])

    def history(self, job_id: str) -> Sequence[Progress]:
        row = self._reader.execute("SELECT history FROM jobs WHERE id = ?", [job_id]).fetchone()
        return WatchResponse.FromString(row[0]).progress if row and row[0] else []

    def requested(self, owner: str, request_id: str) -> tuple[str, bytes] | None:
        """The id and fingerprint of the job that this request made earlier."""
        query = "SELECT id, fingerprint FROM jobs WHERE owner = ? AND request_id = ?"
        return self._reader.execute(query, [owner, request_id]).fetchone()

    def page(self, owner: str | None, state: int, before: int, size: int) -> list[tuple[int, Job]]:
        """Up to `size` jobs numbered below `before`, newest first, with their numbers."""
        query = "SELECT number, job FROM jobs WHERE number < :before"
        query += " AND owner = :owner" * (owner is not None) + " AND state = :state" * bool(state)
        values = {"before": before, "owner": owner, "state": state, "size": size}
        rows = self._reader.execute(query + " ORDER BY number DESC LIMIT :size", values)
        return [(number, Job.FromString(job)) for number, job in rows]

    def unfinished(self) -> list[Job]:
        rows = self._reader.execute("SELECT job FROM jobs WHERE finished IS NULL ORDER BY number")
        return [Job.FromString(job) for (job,) in rows]

    def add(self, job: Job, request_id: str, fingerprint: bytes) -> None:
        """Accept a job whose problem file is written. A known request raises IntegrityError."""
        sync_folder(self._jobs)
        self._writer.execute(
            "INSERT INTO jobs (id, owner, request_id, fingerprint, state, job)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            [
                job.id,
                job.owner,
                request_id or None,
                fingerprint,
                job.state,
                job.SerializeToString(),
            ],
        )

    def update(self, job: Job) -> None:
        self._write(
            "UPDATE jobs SET state = ?, job = ? WHERE id = ?",
            [job.state, job.SerializeToString(), job.id],
        )

    def finish(self, job: Job, history: Iterable[Progress]) -> None:
        rounds = WatchResponse(progress=history).SerializeToString()
        self._write(
            "UPDATE jobs SET state = ?, finished = ?, job = ?, history = ? WHERE id = ?",
            [job.state, time.time(), job.SerializeToString(), rounds, job.id],
        )

    def delete(self, job_id: str) -> None:
        self._write("DELETE FROM jobs WHERE id = ?", [job_id])
        self.files(job_id).remove()

    def expire(self, seconds: float, most: int) -> list[str]:
        """Delete a batch of the jobs that ended over `seconds` ago or before the last `most`."""
        rows = self._writer.execute(
            "SELECT id FROM jobs WHERE finished <= max(?, coalesce(("
            "  SELECT finished FROM jobs WHERE finished IS NOT NULL"
            "  ORDER BY finished DESC LIMIT 1 OFFSET ?), 0)) ORDER BY finished LIMIT ?",
            [time.time() - seconds, most, _EXPIRY_BATCH],
        )
        expired = [job_id for (job_id,) in rows]
        if expired:
            self._write(f"DELETE FROM jobs WHERE id IN ({','.join('?' * len(expired))})", expired)
        for job_id in expired:
            self.files(job_id).remove()
        return expired

    def restore_ballast(self) -> None:
        if not self._ballast.exists() and self.free_bytes() > 4 * _BALLAST_BYTES:
            with contextlib.suppress(OSError):
                self._ballast.write_bytes(os.urandom(_BALLAST_BYTES))

    def _write(self, statement: str, values: Sequence[object]) -> None:
        try:
            self._writer.execute(statement, values)
        except sqlite3.OperationalError:
            self._ballast.unlink(missing_ok=True)
            self._writer.execute(statement, values)

    def _open(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / "lock", timeout=0, thread_local=False)
        self._resources.enter_context(lock)
        if self.free_bytes() < _BALLAST_BYTES:
            self._ballast.unlink(missing_ok=True)
        self._jobs.mkdir(mode=0o700, exist_ok=True)
        self._writer = self._connect()
        self._migrate()
        self._reader = self._connect()
        self._sweep()
        self.restore_ballast()

    def _connect(self) -> sqlite3.Connection:
        path = self.folder / "jobs.sqlite"
        if not path.exists():
            path.touch(mode=0o600)
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._resources.callback(connection.close)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        return connection

    def _migrate(self) -> None:
        (found,) = self._writer.execute("PRAGMA user_version").fetchone()
        if found > len(MIGRATIONS):
            raise StartupError(
                f"The data folder {self.folder} has format {found}, from a later Pierra; "
                f"this one reads up to format {len(MIGRATIONS)}."
            )
        for version, script in enumerate(MIGRATIONS[found:], found + 1):
            self._writer.executescript(f"BEGIN; {script}; PRAGMA user_version = {version}; COMMIT")

    def _sweep(self) -> None:
        """Remove what a crash left of an upload or a deletion."""
        known = {job_id for (job_id,) in self._reader.execute("SELECT id FROM jobs")}
        for name in set(os.listdir(self._jobs)) - known:
            if _JOB_ID.fullmatch(name):
                self.files(name).remove()
