import argparse
import logging
import re
from dataclasses import fields
from pathlib import Path

import pytest

from pierra import InputError
from pierra_cli import _serve
from pierra_service import Settings, _metrics
from pierra_service._errors import RefusalError
from pierra_service._logs import _Formatter
from pierra_service._security import Caller, Tokens

MANUAL = Path(__file__).parents[2] / "docs" / "service.md"


def parse(*flags):
    parser = argparse.ArgumentParser()
    _serve.register(parser.add_subparsers())
    return _serve.settings_from(parser.parse_args(["serve", *flags]))


def test_a_flag_beats_a_variable_which_beats_the_default(monkeypatch):
    monkeypatch.setenv("PIERRA_PORT", "1")
    monkeypatch.setenv("PIERRA_MAX_PROBLEM_BYTES", "1.5G")
    monkeypatch.setenv("PIERRA_INSECURE", "false")
    settings = parse("--port", "2")
    assert (settings.port, settings.max_problem_bytes) == (2, 3 * 2**29)
    assert (settings.host, settings.insecure) == ("127.0.0.1", False)
    monkeypatch.setenv("PIERRA_WORKERS", "many")
    with pytest.raises(InputError, match=r"PIERRA_WORKERS .* cannot be 'many'"):
        parse()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--host 0.0.0.0", "--tokens-file"),
        ("--host ::", "--tokens-file"),
        ("--host localhost.example", "--tokens-file"),
        ("--workers 0", "at least 1"),
        ("--round-timeout nan", "at least"),
        ("--port 70000", "at most"),
        ("--log-format xml", "json or text"),
        ("--server-cert a.pem", "--server-key"),
        ("--client-ca a.pem", "--server-cert"),
        ("--workers 2 --ray-address localhost:6379", "cannot go with"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        parse(*flags.split())


def test_beyond_loopback_needs_tokens_or_the_insecure_flag():
    assert not parse("--host", "0.0.0.0", "--insecure").on_loopback
    assert not parse("--host", "0.0.0.0", "--tokens-file", "tokens").on_loopback
    assert parse("--host", "::1").on_loopback


def test_tokens_as_an_editor_on_windows_saves_them(tmp_path):
    path = tmp_path / "tokens"
    path.write_text(f"# staff\r\nann {'a' * 16}\r\n\r\nroot\t{'b' * 16} admin\r\n", "utf-8-sig")
    tokens = Tokens(path)
    assert tokens.identify("Bearer " + "a" * 16) == Caller("ann", admin=False)
    assert tokens.identify("bearer " + "b" * 16) == Caller("root", admin=True)
    for wrong in ("", "Bearer", "Bearer " + "a" * 15, "Basic " + "a" * 16, "a" * 16):
        with pytest.raises(RefusalError):
            tokens.identify(wrong)


@pytest.mark.parametrize(
    "text",
    ["", "ann s3cret", "s3cret" * 4, f"ann {'s3cret' * 4} boss", f"ann {'s3cret' * 4}\n" * 2],
)
def test_a_faulty_tokens_file_is_refused_without_quoting_it(tmp_path, text):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError) as refusal:
        Tokens(tmp_path / "tokens")
    assert "s3cret" not in str(refusal.value).removeprefix(str(tmp_path))


@pytest.mark.parametrize("form", ["json", "text"])
def test_a_users_text_never_breaks_a_line_of_the_log(form):
    record = logging.makeLogRecord({"msg": "job\nended", "detail": "\x1b[2J\r\n\u202e\x9b"})
    line = _Formatter(form).format(record)
    assert line.isprintable()
    assert "[2J" in line


def test_the_manual_lists_every_setting_and_metric():
    text = MANUAL.read_text()
    flags = {"--" + setting.name.replace("_", "-") for setting in fields(Settings)}
    assert set(re.findall(r"^\| `(--[a-z-]+)`", text, re.MULTILINE)) == flags
    metrics = {metric.name for metric in _metrics.REGISTRY.collect()}
    assert [name for name in metrics if name.startswith("pierra") and name not in text] == []
