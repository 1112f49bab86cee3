"""Installed outside the checkout, from a wheel and from a git URL, the main job runs."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT, cwd=folder)
    return next(folder.glob("pierra-*.whl"))


def git_url(folder):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_runs_from_an_installed_copy(source, tmp_path):
    home = tmp_path / "env"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    packages = next(home.glob("lib/python*/site-packages"))
    run(*PIP, "install", *OFFLINE, "--target", packages, source(tmp_path), cwd=tmp_path)
    # Dependencies are borrowed, so the test needs no network. The checkout is not on that path.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    program = "import pierra, pierra_service, pierra_cli; print(pierra.__file__)"
    assert Path(run(python, "-c", program, cwd=tmp_path).strip()).is_relative_to(packages)
    assert (packages / "bin" / "pierra").exists()
    assert (packages / "pierra" / "py.typed").exists()
    assert list((packages / "pierra_protos" / "v1").glob("*.proto"))
    demo = shutil.copy(ROOT / "examples" / "demo.py", tmp_path)
    assert "verified" in run(python, demo, cwd=tmp_path)


def test_a_missing_extra_is_named(tmp_path):
    program = "import sys; sys.modules['cvxpy'] = None; import pierra.cvxpy"
    with pytest.raises(AssertionError, match=r"ModuleNotFoundError: .* pierra\[cvxpy\]"):
        run(sys.executable, "-c", program, cwd=tmp_path)
