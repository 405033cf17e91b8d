import pytest

import queries
from recorder.pipeline.importer import import_captures
from storage.store import Store


@pytest.fixture
def db(store):
    with queries.connect(store.root) as connection:
        yield connection


@pytest.fixture
def ask(db):
    return lambda sql, *parameters: db.execute(sql, parameters).fetchall()


@pytest.fixture(scope="session")
def real_phemex(captures, tmp_path_factory):
    """A connection to the real capture, imported."""
    store = Store.create(tmp_path_factory.mktemp("phemex"))
    import_captures(store, "phemex", "phemex", sorted(captures.glob("PHEMEX.*")))
    with queries.connect(store.root) as connection:
        yield connection
