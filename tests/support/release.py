"""The code of each release, taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMITS = ["3fe52fa", "705079d"]


def git(*arguments):
    ran = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    assert ran.returncode == 0, f"these tests need a clone with {COMMITS} in its history"
    return ran.stdout


def pages():
    """(commit, path) for each page of a release's manual that has examples to run."""
    found = git("grep", "-lE", "^```(python|sql|bash)$", *COMMITS, "--", "README.md", "docs")
    return [tuple(line.split(":")) for line in found.decode().split()]


def unpack(commit, folder):
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as files:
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
