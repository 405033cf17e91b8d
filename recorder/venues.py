"""The registry. A name here is a module in `recorder.collectors`, and one in `recorder.simulators`."""

from importlib import import_module
from typing import TYPE_CHECKING

from recorder.errors import UsageError, suggest

if TYPE_CHECKING:
    from recorder.collectors.base import Collector

PROTOCOLS = ("phemex", "fairdesk", "lnexchange", "moonxbt", "jex", "binance", "binance_futures")


def collector_class(protocol: str) -> type["Collector"]:
    if protocol not in PROTOCOLS:
        raise UsageError(f"Unknown venue {protocol!r}. {suggest(protocol, PROTOCOLS)}")
    collector: type[Collector] = import_module(f"recorder.collectors.{protocol}").COLLECTOR
    return collector
