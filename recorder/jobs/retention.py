"""The daily job behind `[retention]`."""

from recorder.settings import Settings
from storage import retention
from storage.store import Store


def expire(settings: Settings) -> None:
    retention.apply(Store.open(settings.data_dir), settings.retention, needs_remote_copy=settings.sync is not None)
