"""The released code, taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMIT = "3fe52fa"


def unpack(folder):
    archive = subprocess.run(
        ["git", "archive", COMMIT, "slosh_db", "migrations", "docs", "README.md"],
        cwd=ROOT,
        capture_output=True,
    )
    assert archive.returncode == 0, f"these tests need a clone with commit {COMMIT} in its history"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def python(release, *arguments, check=True):
    """Runs Python with the release as its slosh_db."""
    path = os.pathsep.join([str(release), str(Path(__file__).parent)])
    ran = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=release,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0 or not check, ran.stderr
    return ran
