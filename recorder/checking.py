"""Checks settings before they are used: for `record`, for `check-config` and for a reload."""

from normalizers.values import Instrument
from recorder.collectors.base import Collector
from recorder.errors import TicklakeError, UsageError
from recorder.live import plan
from recorder.live.requests import fetch_catalog
from recorder.net.limiter import BACKFILL_SHARE
from recorder.net.rest import RequestError, Rest
from recorder.settings import Settings
from recorder.venues import collector_class
from storage.store import Store

_LONGEST_WAIT = 5


def collectors_for(settings: Settings) -> dict[str, Collector]:
    """Raises `UsageError` for whatever can be seen to be wrong without asking a venue."""
    if not settings.venues:
        raise UsageError("The config names no venue. Add a table such as [venues.phemex].")
    collectors = {name: collector_class(venue.protocol)(venue) for name, venue in settings.venues.items()}
    for collector in collectors.values():
        plan.check_before_connecting(collector)
    return collectors


async def list_instruments(collector: Collector, store: Store | None = None) -> dict[str, Instrument]:
    """One attempt, within the share of the venue's limits that recording leaves free."""
    rest = Rest(collector, BACKFILL_SHARE, store)
    try:
        if (pause := rest.limiter.paused_for()) > _LONGEST_WAIT:
            raise RequestError(f"the venue has asked for no calls for another {pause:.0f} s")
        return (await fetch_catalog(collector, rest, {}))[0]
    except RequestError as error:
        raise TicklakeError(f"Cannot list the instruments at {collector.rest_url}: {error}") from None
    finally:
        await rest.close()
