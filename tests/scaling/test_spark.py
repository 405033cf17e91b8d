"""Spark with two executor processes. It is slow to start, so these tests share one."""

import os
import shutil
from contextlib import suppress

import pytest
from click.testing import CliRunner

import queries.spark
from normalizers.schema import TABLES
from recorder import cli, spark
from recorder.errors import TicklakeError, UsageError
from recorder.pipeline import spark_workers
from recorder.pipeline.importer import import_captures
from storage.remote.bucket import Bucket
from storage.store import Store, StoreError
from tests.queries.stores import put
from tests.support.remote import overlapping
from tests.support.stores import contents, globbed, run_rebuild

pytestmark = [pytest.mark.xdist_group("s3"), pytest.mark.timeout(400)]

MASTER = "local-cluster[2,1,1024]"


@pytest.fixture(scope="module")
def session():
    if not shutil.which("java"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Spark needs Java 17")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "127.0.0.1")
        patch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")  # quicker to start
        with spark.started(MASTER) as session:
            session.conf.set("spark.sql.shuffle.partitions", 2)
            yield session


def run(*arguments):
    return CliRunner().invoke(cli.ticklake, [*map(str, arguments)], catch_exceptions=False).stdout


@pytest.fixture
def on_spark(session, monkeypatch):
    """Runs a command with `--engine spark` in the shared session."""
    monkeypatch.setattr(session, "stop", lambda: None)
    return lambda *arguments: run(*arguments, "--engine", "spark", "--master", MASTER)


def in_order(rows):
    return rows.sort_by([(name, "ascending") for name in rows.column_names]).columns


def assert_same_rows(session, names, *places):
    in_spark = {name: session.table(name).toArrow() for name in names}
    for place in places:
        with queries.connect(place) as connection:
            for name, theirs in in_spark.items():
                ours = connection.sql(f"FROM {name}").to_arrow_table()
                assert (ours.column_names, ours.schema.types) == (theirs.column_names, theirs.schema.types)
                assert in_order(ours) == in_order(theirs), name


def test_duckdb_here_duckdb_on_s3_and_spark_agree_on_the_real_capture(real, prefix, session, on_spark):
    prefix.sync(real)
    sql = "SELECT count(*) AS n, sum(size) AS size FROM trades WHERE venue = 'phemex' AND symbol = 'sBCHUSDT'"
    command = ("sql", "--format", "csv", f"SELECT ';'; -- it's the last that counts;\n{sql};", "--data")
    answers = {run(*command, real.root), run(*command, prefix.url), on_spark(*command, real.root)}
    assert answers == {"n,size\n1000,440.01217292\n"}
    assert_same_rows(session, TABLES, real.root, prefix.url)


def test_spark_sees_rows_that_are_not_sealed_yet(recorded, on_spark):
    put(recorded, "trades", "ts ts_sub_ns price", ("12:00", 7, "0.000000000001"), venue="phemex", symbol="new")
    sql = "SELECT symbol, ts, ts_ns, recv_ts - ts AS delay, price FROM trades WHERE NOT is_backfill ORDER BY 3, ord"
    printed = on_spark("sql", "--data", recorded.root, sql)
    assert "1774785600000000007" in printed
    assert printed == run("sql", "--data", recorded.root, sql)


def test_a_spark_rebuild_equals_a_local_one(recorded, captures, on_spark, tmp_path):
    import_captures(recorded, "phemex", "phemex", sorted(captures.glob("PHEMEX.*")))
    spread = Store(tmp_path / "spread")
    shutil.copytree(recorded.journal, spread.journal)
    assert on_spark("rebuild", "--data", spread.root).startswith("Rebuilt phemex: 4 days, 2021-07-03 to")
    assert len(run_rebuild(recorded)) == 4
    assert globbed(spread) == contents(spread) == contents(recorded)


def test_executors_that_lack_the_store_or_its_normalizers_are_refused(store, session, monkeypatch):
    with spark_workers.spark_workers(session.sparkContext, store) as workers:
        assert workers.executor.submit(os.getpid).result() != os.getpid()
        (token,) = store.state.glob(".spark-*")
        hidden = token.rename(token.with_name("elsewhere"))
        with pytest.raises(TicklakeError, match=r"cannot read and write .* Mount the store at that path"):
            workers.executor.submit(os.getpid).result()
        hidden.rename(token)
    monkeypatch.setattr(spark_workers, "_fingerprint", lambda: "mended")
    with pytest.raises(TicklakeError, match="has other normalizers"):
        spark_workers.spark_workers(session.sparkContext, store).__enter__()


def test_spark_shows_two_recorders_rows_as_duckdb_does(prefix, session, on_spark, tmp_path):
    for store in overlapping(tmp_path):
        with suppress(TicklakeError):
            prefix.sync(store, store.root.name)
    with pytest.raises(StoreError, match="no S3 connector"):
        on_spark("sql", "--data", prefix.url, "SELECT 1")
    queries.spark.define_remote(session, Bucket(prefix.url), f"file:{prefix.download('', tmp_path / 'mounted')}")
    assert_same_rows(session, ("trades", "book", "candles", "stats", "instruments"), prefix.url)


def test_a_wrong_query_gets_sparks_message_without_its_stack(store, on_spark):
    with pytest.raises(TicklakeError, match=r"`prize`.* Did you mean .*`price`") as raised:
        on_spark("sql", "--data", store.root, "SELECT prize FROM trades")
    assert "\n" not in str(raised.value)


def test_a_wrong_master_or_no_java_is_named(store, monkeypatch, tmp_path):
    command = ("sql", "--data", store.root, "--engine", "spark", "SELECT 1")
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(UsageError, match="is not a Spark master"):
        run(*command, "--master", "localhost")
    with pytest.raises(TicklakeError, match="Spark needs Java 17"):
        run(*command)
