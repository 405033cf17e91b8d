import gzip
import json

import pytest

from normalizers.holes import Hole
from normalizers.records import StreamId
from normalizers.times import DAY, SECOND
from normalizers.values import Instrument
from recorder import config
from recorder.collectors.lnexchange import LnExchange
from recorder.errors import UsageError

BTC = Instrument("BTC-USDT", "spot", "BTC", "USDT", names={"channel": "btcusdt"})


def collector(**table):
    return LnExchange(config.venue("lnexchange", table))


@pytest.mark.parametrize(("table", "market"), [({}, "e_btcusdt"), ({"channel_prefix": ""}, "btcusdt")])
def test_subscribing_to_trades_also_asks_for_the_newest(table, market):
    venue = collector(**table)
    (topic,) = venue.topics(StreamId("BTC-USDT", "trades"), BTC)
    params = {"channel": f"market_{market}_trade_ticker", "cb_id": market}
    assert [*map(json.loads, venue.subscribe(topic, 1))] == [
        {"event": "sub", "params": params},
        {"event": "req", "params": params | {"top": 200}},
    ]


@pytest.mark.parametrize("prefix", ["e", "market e_", "_"])
def test_a_prefix_that_no_channel_could_have_is_refused(prefix):
    with pytest.raises(UsageError, match=r'channel_prefix: .* Write "e_"'):
        collector(channel_prefix=prefix)


@pytest.mark.parametrize(
    ("frame", "pong"),
    [
        (gzip.compress(b'{"ping":1790134142}'), '{"pong":1790134142}'),
        (b'{ "ping": 7 }\n', '{"pong":7}'),
        (gzip.compress(b'{"channel":"market_pingusdt_ticker"}'), None),
        (gzip.compress(b" " * 5000 + b'{"ping":7}'), None),
        (b"\x1f\x8b broken", None),
    ],
    ids=["gzip", "plain", "data", "large", "broken"],
)
def test_a_ping_and_nothing_else_gets_a_pong(frame, pong):
    assert LnExchange.answer(frame) == pong


@pytest.mark.parametrize(("start", "end_index"), [(1_800_000_000, "1800017999"), (1_800_000_001, "1800018001")])
def test_a_page_ends_between_two_bars(start, end_index):
    hole = Hole(StreamId("BTC-USDT", "candles", "1m"), start * SECOND, start * SECOND + DAY, start * SECOND)
    params = json.loads(collector().history(hole, BTC).body)["params"]
    assert (params["endIdx"], params["pageSize"]) == (end_index, 300)


def test_a_missing_instrument_list_points_to_the_other_one():
    assert 'instruments_path = "/open/api/common/symbols"' in collector().explain(404, b"")
    assert collector(instruments_path="/open/api/common/symbols").catalog()[0].path == "/open/api/common/symbols"
