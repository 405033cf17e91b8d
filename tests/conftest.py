import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from storage.store import Store
from tests.support.recorder import Recorder

pytest.register_assert_rewrite("tests.support.truth")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The `fast` extra is installed here, but the default install is what most users run.
os.environ.setdefault("TICKLAKE_TRANSPORT", "websockets")


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker waits for it at the end."""
    items.sort(key=lambda item: item.path.name != "test_chaos.py")


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    """Every default address is https or wss, so a test that forgets to override one reaches a closed local port."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        patch.setenv("HTTPS_PROXY", "http://127.0.0.1:1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield


@pytest.fixture(scope="session")
def captures():
    """Real exchange traffic, which is not ours to ship."""
    folder = Path(os.environ.get("TICKLAKE_CAPTURES") or Path(__file__).parents[2] / "shared" / "captures")
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no captures in {folder}; set TICKLAKE_CAPTURES")
    return folder


@pytest.fixture
def store(tmp_path):
    return Store.create(tmp_path / "data")


@pytest.fixture
async def recorder(tmp_path):
    recorder = Recorder(tmp_path)
    yield recorder
    await recorder.kill()
