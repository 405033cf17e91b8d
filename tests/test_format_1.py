"""A store of format 1 must open in every later release. Never make the archive or its fingerprints again.

It holds a few seconds of three simulated venues: a clean run, and then one that was killed, which left open parts
and journal that the lake does not hold yet.
"""

import hashlib
import json
import tarfile
from pathlib import Path

import pytest

from storage.store import Store
from tests.support.recorder import query, ticklake
from tests.support.stores import contents, globbed, run_rebuild, run_verify

HERE = Path(__file__).parent


def fingerprints(data, columns=None):
    """Each table's columns, row count, and a hash of its values."""
    found = {}
    for table in columns or [name for (name,) in query(data, "SHOW TABLES")]:
        names = columns[table] if columns else " ".join(row[0] for row in query(data, f"DESCRIBE {table}"))
        cells = ", ".join(f'"{name}"::VARCHAR' for name in names.split())
        rows = query(data, f"SELECT {cells} FROM {table} ORDER BY ALL")
        found[table] = {"columns": names, "rows": len(rows), "sha256": hashlib.sha256(repr(rows).encode()).hexdigest()}
    return found


@pytest.fixture
def store(tmp_path):
    with tarfile.open(HERE / "format_1.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # absent before Python 3.11.4
        archive.extractall(tmp_path)
    return Store.open(tmp_path / "data")


def test_every_row_reads_as_it_was_written(store):
    expected = json.loads((HERE / "format_1.json").read_text())
    assert fingerprints(store.root, {table: found["columns"] for table, found in expected.items()}) == expected


def test_its_journal_and_checkpoints_can_be_carried_on_from_and_rebuilt(store):
    before = contents(store)
    ticklake("compact", "--data", store.root)
    after = globbed(store)
    assert len(after["book"]) > len(before["book"])
    assert set(after["trades"]) >= set(before["trades"])
    assert run_verify(store) == []
    run_rebuild(store)
    assert globbed(store) == after
