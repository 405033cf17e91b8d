import os
import shutil
import uuid

import pytest

from recorder.pipeline.importer import import_captures
from storage.remote.bucket import Bucket
from storage.store import Store
from tests.support import s3
from tests.support.phemex import traffic
from tests.support.stores import record

pytest.register_assert_rewrite("tests.support.remote")

from tests.support.remote import START, Prefix  # noqa: E402


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder, ports = tmp_path_factory.mktemp("seaweedfs"), s3.free_ports(len(s3.PORTS))
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{ports[0]}")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", uuid.uuid4().hex)
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        with s3.seaweedfs(folder, ports) as client:
            yield client


@pytest.fixture
def prefix(server):
    return Prefix(server, f"{uuid.uuid4().hex}/market data")


@pytest.fixture(scope="session")
def batch():
    """Made-up traffic of three days, a month ago."""
    return traffic(3, steps=150, hours=60, now=START).batch


@pytest.fixture(scope="session")
def _recorded(batch, tmp_path_factory):
    return record(Store.create(tmp_path_factory.mktemp("recorded")), batch)


@pytest.fixture
def recorded(_recorded, tmp_path):
    return Store(shutil.copytree(_recorded.root, tmp_path / "recorded"))


@pytest.fixture(scope="session")
def real(captures, tmp_path_factory):
    """The real Phemex capture, in a folder whose name could pass for a glob or a partition."""
    store = Store.create(tmp_path_factory.mktemp("real") / "venue=it's [real]")
    import_captures(store, "phemex", "phemex", sorted(captures.glob("PHEMEX.*")))
    return store


@pytest.fixture
def after_each_change(monkeypatch):
    """Takes a function to call whenever a sync has uploaded or deleted a file, as a reader or a kill might."""

    def watched(method, observe):
        def call(bucket, key, *args):
            result = method(bucket, key, *args)
            observe(key)
            return result

        return call

    def watch(observe):
        for name in ("upload", "delete"):
            monkeypatch.setattr(Bucket, name, watched(getattr(Bucket, name), observe))

    return watch
