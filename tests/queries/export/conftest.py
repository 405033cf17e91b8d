import pytest

from storage.store import Store
from tests.queries.export.stores import export, put, trade


@pytest.fixture(scope="package")
def odd_symbols():
    return [
        *(
            "=1+1",
            "+x",
            "-x",
            "@x",
            " =x",
            "'x",
            "a'b",
            'a",b',
            "a\nb",
            "../x",
            "a/b",
            "a:b",
            "[x]*",
            "币安",
            "x" * 300,
        ),
        *("<b>", "</script><img src=x>", "<r><t>x</t></r>", "sBTC", "SBTC", "sbtc"),
    ]


@pytest.fixture(scope="package")
def odd_export(tmp_path_factory, odd_symbols):
    """A simulated store, at an awkward path, with one trade in each symbol: the nth is priced n."""
    store = Store.create(tmp_path_factory.mktemp("odd") / "it's [a] venue=x*", is_simulated=True)
    put(store, "trades", *(trade(1, price, symbol=symbol) for price, symbol in enumerate(odd_symbols, 1)))
    return export(store, "parquet", "csv", "tardis", "xlsx")
