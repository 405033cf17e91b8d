import json
from datetime import UTC, datetime

import pytest

from normalizers.records import StreamId
from normalizers.values import Instrument
from recorder import config
from recorder.collectors.moonxbt import MoonXbt, signed
from recorder.errors import UsageError
from recorder.live import plan

INSTRUMENTS = {f"C{n}_USDT": Instrument(f"C{n}_USDT", "spot", f"C{n}", "USDT") for n in range(100)} | {
    "btcusdt": Instrument("btcusdt", "cfd", "BTC", "USDT")
}


def collector(**table):
    return MoonXbt(config.venue("moonxbt", table))


def planned(**table):
    return plan.make(collector(**table), INSTRUMENTS)


def per_second(polls, method=""):
    return sum(1 / poll.interval for poll in polls.values() if method in poll.request.path)


def test_the_signature_of_the_specs_example_is_the_one_openssl_gives():
    """`openssl dgst -sha256 -hmac example-secret -binary | base64` on the spec's four lines."""
    key, now = "97fde68b-4ca9-4d45-ab09-86821e87080c", datetime(2022, 7, 9, 7, 30, tzinfo=UTC)
    assert signed("https://v2api.moonxbt.com/api/endpoint", key, "example-secret", now) == {
        "AccessKey": key,
        "SignatureMethod": "HmacSHA256",
        "SignatureVersion": "1",
        "Timestamp": "2022-07-09T07:30:00",
        "Signature": "OBebsONMQiXjOXOtJGC0Xprs5cMpAS0x/ZrU6+/jlOE=",
    }


def test_a_key_without_its_secret_is_refused(monkeypatch):
    monkeypatch.setenv("KEY", "a-read-key")
    with pytest.raises(UsageError, match="needs both api_key_env and api_secret_env"):
        collector(api_key_env="KEY")


def test_the_cfds_of_the_config_are_not_sent_to_the_venue():
    moonxbt = collector(symbols=["btcusdt", "BTC_USDT", "BTCUSDT", "*usd"])
    (request,) = moonxbt.catalog()
    assert request.params == {"cfds": "btcusdt"}
    assert json.loads(moonxbt.authorize(request).body)["params"] == {}


def test_a_venue_that_only_polls_has_no_limit_on_subscriptions():
    plan.check_before_connecting(collector(symbols=list(INSTRUMENTS)))
    assert planned(symbols=["*"]).topics == {}


def test_the_clock_is_polled_first_and_for_no_stream():
    first, *others = planned(symbols=["C1_USDT", "C2_USDT"], channels=["tickers"]).polls.values()
    assert (first.request.path, first.request.streams) == ("spotsKline:ping", ())
    assert [poll.request.streams for poll in others] == [
        (StreamId("C1_USDT", "tickers"), StreamId("C2_USDT", "tickers"))
    ]


def test_nothing_is_polled_when_no_symbol_matches():
    assert planned(symbols=["NOPE_USDT"]).polls == {}


def test_polls_that_fit_keep_their_interval():
    assert {poll.interval for poll in planned(symbols=["C1_USDT"], poll_interval=0.5).polls.values()} == {0.5, 20}


def test_polls_that_together_exceed_the_limit_are_slowed_and_not_taken_for_stale():
    made = planned(symbols=["*_USDT"])
    assert len(made.polls) == 302
    assert 13 < per_second(made.polls) <= 14
    assert all(made.streams[s] >= 2 * poll.interval > 40 for poll in made.polls.values() for s in poll.request.streams)


def test_all_tickers_keeps_to_its_own_lower_limit():
    made = planned(symbols=["C1_USDT"], channels=["tickers"], poll_interval=0.01)
    assert 4 < per_second(made.polls, "allTicker") <= 4.2


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ({"channels": ["trades", "book"]}, "the venue has no trades or book of btcusdt."),
        ({"candle_periods": ["1m", "30m"]}, "the venue has no 30m candles of btcusdt."),
    ],
)
def test_asking_a_cfd_for_what_it_lacks_is_reported(table, problem):
    assert planned(symbols=["btcusdt", "C1_USDT"], **table).problems == [f"venues.moonxbt.symbols: {problem}"]
