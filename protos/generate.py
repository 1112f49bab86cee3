"""Regenerate the Python code of the .proto files, or with --check fail if it is out of date."""

import argparse
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PACKAGE = Path("pierra_protos/v1")


def generate() -> dict[str, str]:
    """The text of every generated file, by name."""
    plugin = Path(sysconfig.get_path("scripts")) / "protoc-gen-mypy"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={ROOT}"]
    with tempfile.TemporaryDirectory() as folder:
        messages = [f"--plugin={plugin}", f"--python_out={folder}", f"--mypy_out=quiet:{folder}"]
        subprocess.run([*protoc, *messages, *sorted((ROOT / PACKAGE).glob("*.proto"))], check=True)
        stubs = [f"--grpc_python_out={folder}", ROOT / PACKAGE / "service.proto"]
        subprocess.run([*protoc, *map(str, stubs)], check=True)
        return {path.name: path.read_text() for path in (folder / PACKAGE).iterdir()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing")
    check = parser.parse_args().check
    wanted = generate()
    present = {path.name: path.read_text() for path in (ROOT / PACKAGE).glob("*_pb2*")}
    stale = sorted(name for name in wanted | present if wanted.get(name) != present.get(name))
    if check and stale:
        print(f"Out of date: {', '.join(stale)}. Run python protos/generate.py", file=sys.stderr)
        return 1
    for name in stale:
        if name in wanted:
            (ROOT / PACKAGE / name).write_text(wanted[name])
        else:
            (ROOT / PACKAGE / name).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
