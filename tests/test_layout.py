"""Imports point one way."""

import re
from pathlib import Path

import pytest

import slosh_db

PACKAGE = Path(slosh_db.__file__).parent
SHARED = {"errors", "extras", "limits", "oporp", "options", "points", "records"}


@pytest.mark.parametrize("package", ["embedding", "hashing", "formats", "storage"])
def test_the_four_packages_know_neither_each_other_nor_the_api(package):
    source = "".join(path.read_text() for path in (PACKAGE / package).glob("*.py"))
    imported = set(re.findall(r"from slosh_db\.(\w+)", source))
    for names in re.findall(r"from slosh_db import (.+)", source):
        imported.update(names.split(", "))
    assert imported <= SHARED | {package}
    assert ("psycopg" in source) == (package == "storage")
