from decimal import ROUND_HALF_EVEN, Context, Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from normalizers.numbers import Amounts, integer, signed
from tests.support.feed import START
from tests.support.phemex import INVERSE, PhemexFeed, products

WIDE = Context(prec=100, rounding=ROUND_HALF_EVEN)


def to_twelve_places(value):
    return value.quantize(Decimal("1e-12"), context=WIDE)


@given(raw=st.integers(0, 2**63 - 1), scale=st.integers(0, 20))
def test_a_scaled_integer_is_stored_as_decimal_would_scale_it(raw, scale):
    feed = PhemexFeed().reply("/public/products", products(INVERSE | {"priceScale": scale}))
    feed.send({"symbol": "BTCUSD", "trades": [[feed.now, "Buy", raw, raw]], "type": "incremental"})
    feed.send({"symbol": "BTCUSD", "book": {"bids": [[raw, 1]], "asks": []}, "type": "snapshot"})
    expected = to_twelve_places(Decimal(raw).scaleb(-scale, WIDE))
    assert feed.rows("trades", "price", "size") == [(expected, raw)]
    assert feed.rows("book", "price") == [(expected,)]


@given(
    value=st.builds(
        lambda digits, exponent: Decimal(digits).scaleb(exponent, WIDE), st.integers(0, 10**20), st.integers(-25, 5)
    ),
    notation=st.sampled_from(["f", "e", "E"]),
)
def test_text_is_read_as_decimal_reads_it(value, notation):
    expected = int(to_twelve_places(value).scaleb(12, WIDE))
    assert Amounts()[format(value, notation)] == expected
    assert signed("-" + format(value, notation)) == -expected


@pytest.mark.parametrize(
    ("raw", "units"),
    [
        ("4E+4", 40_000 * 10**12),
        ("0E-8", 0),
        (7, 7 * 10**12),
        ("0.0000000000005", 0),
        ("0.0000000000015", 2),
        (".5", 5 * 10**11),
    ],
)
def test_exponents_and_ties(raw, units):
    assert Amounts()[raw] == units


@pytest.mark.parametrize(
    "raw", ["", ".", "-1", "NaN", "Infinity", "1e26", "1e999", "1_0", " 1", "0x1", "²", True, None, 0.5]
)
def test_what_is_not_an_amount_is_refused(raw):
    with pytest.raises(ValueError, match=r"not a number|out of range|negative"):
        Amounts()[raw]


def test_only_rounding_beyond_a_billionth_is_reported():
    amounts = Amounts()
    assert amounts["0.29788000000000003"] == 297_880_000_000
    assert amounts["0.0000001234567"] == 123_457
    assert amounts.rounded == ["0.0000001234567"]


def test_an_integer_may_have_an_exponent_but_no_fraction():
    assert integer("1.6511913E+12") == 1_651_191_300_000
    with pytest.raises(ValueError, match="whole number"):
        integer("1.5")


@given(st.lists(st.integers(2**63, 2**64 - 1) | st.integers(1, 10**30), min_size=1, max_size=3), st.integers(0, 12))
def test_book_amounts_are_exact_on_both_sides_of_64_bits(sizes, places):
    feed, unit = PhemexFeed(), 10**places if max(sizes) < 2**64 else 1
    feed.market.books.snapshot("A", START, None, list(enumerate(sizes))[::-1], [], units=(1, unit))
    assert feed.rows("book", "size")[::-1] == [(Decimal(size * unit).scaleb(-12, WIDE),) for size in sizes]
