import contextlib
import sqlite3
import time

import pytest

from pierra_protos.v1.service_pb2 import Job
from pierra_service import _store
from pierra_service._errors import StartupError
from pierra_service._files import replacing
from pierra_service._store import Store


def opened(folder):
    return contextlib.closing(Store(folder))


def add_job(store, ended=False, owner=""):
    job = Job(id=store.new_id(), state=Job.STATE_QUEUED, owner=owner)
    store.files(job.id).folder.mkdir()
    store.add(job, "", b"")
    if ended:
        store.finish(job, [])
    return job.id


def test_one_service_owns_a_folder_at_a_time(tmp_path):
    with opened(tmp_path), pytest.raises(StartupError, match="Another service"):
        Store(tmp_path)
    Store(tmp_path).close()


def test_a_later_release_migrates_and_an_earlier_one_then_refuses(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        job_id = add_job(store)
    released = _store.MIGRATIONS
    monkeypatch.setattr(_store, "MIGRATIONS", [*released, "ALTER TABLE jobs ADD note TEXT"])
    for _ in range(2):
        with opened(tmp_path) as store:
            assert store.get(job_id).id == job_id
    monkeypatch.undo()
    with pytest.raises(StartupError, match="from a later Pierra"):
        Store(tmp_path)


def test_a_migration_that_fails_changes_nothing(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        job_id = add_job(store)
    monkeypatch.setattr(_store, "MIGRATIONS", [*_store.MIGRATIONS, "DELETE FROM jobs; nonsense"])
    with pytest.raises(StartupError):
        Store(tmp_path)
    monkeypatch.undo()
    with opened(tmp_path) as store:
        assert store.get(job_id).id == job_id


def test_retention_takes_the_oldest_ended_jobs_and_never_an_unfinished_one(tmp_path):
    with opened(tmp_path) as store:
        unfinished = add_job(store)
        ended = [add_job(store, ended=True) for _ in range(4)]
        assert store.expire(seconds=3600, most=4) == []
        assert store.expire(seconds=3600, most=3) == ended[:1]
        time.sleep(0.01)
        assert store.expire(seconds=0.005, most=3) == ended[1:]
        assert [job.id for job in store.unfinished()] == [unfinished]
        assert [path.name for path in (tmp_path / "jobs").iterdir()] == [unfinished]


def test_opening_removes_unacknowledged_uploads_and_nothing_else(tmp_path):
    with opened(tmp_path) as store:
        kept = add_job(store)
        store.files(store.new_id()).folder.mkdir()
    (tmp_path / "jobs" / "notes").mkdir()
    Store(tmp_path).close()
    assert {path.name for path in (tmp_path / "jobs").iterdir()} == {kept, "notes"}


def test_a_request_id_makes_one_job_for_each_owner(tmp_path):
    with opened(tmp_path) as store:
        store.add(Job(id="a", owner="ann"), "request", b"")
        store.add(Job(id="b", owner="bob"), "request", b"")
        with pytest.raises(sqlite3.IntegrityError):
            store.add(Job(id="c", owner="ann"), "request", b"")


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes(b"old")

    def write_half():
        with replacing(path, previous=tmp_path / "previous") as file:
            file.write(b"ne")
            raise OSError("no space")

    with pytest.raises(OSError, match="no space"):
        write_half()
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(path, b"old")]
