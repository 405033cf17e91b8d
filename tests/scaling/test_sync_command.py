"""`ticklake sync` as an operator meets it: killed, refused, on a schedule."""

import os
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from recorder import cli
from recorder.errors import UsageError
from storage import retention
from storage.store import Store, StoreError
from tests.support.recorder import COMMAND, query
from tests.support.remote import DAYS, files_in
from tests.support.s3 import BUCKET, Relay

pytestmark = pytest.mark.xdist_group("s3")


def invoke(*arguments):
    return CliRunner().invoke(cli.ticklake, [*map(str, arguments)], catch_exceptions=False).stdout


@pytest.mark.parametrize("victim", ["sync", "server"])
def test_a_sync_that_ends_half_way_is_completed_by_the_next(recorded, prefix, victim):
    relay = Relay(urlsplit(os.environ["AWS_ENDPOINT_URL"]).port, f"{DAYS[1]}/default.00000.parquet")
    arguments = ("sync", "--data", str(recorded.root), prefix.url)
    environment = os.environ | {"AWS_ENDPOINT_URL": relay.url}
    with subprocess.Popen([*COMMAND, *arguments], env=environment, stderr=subprocess.PIPE, text=True) as process:
        is_stuck = relay.is_stuck.wait(120)
        if victim == "sync":
            process.kill()
        relay.die()
        said = process.communicate()[1]
    assert is_stuck, said
    if victim == "server":
        assert process.returncode == 1
        assert said.splitlines()[-1].startswith(f"Error: {relay.url} cannot be reached or stopped answering")
    arrived, local = prefix.files("lake/"), files_in(recorded.lake)
    assert 0 < len(arrived) < len(local)
    assert set(arrived.values()) < set(local.values())
    assert all(entry.kept_because for entry in retention.apply(recorded, {"book": 1}, needs_remote_copy=True))
    assert f"as 'default': {len(local) - len(arrived)} files sent" in invoke(*arguments)
    prefix.assert_equals(recorded)
    assert invoke(*arguments) == f"{prefix.url} is up to date.\n"


@pytest.mark.parametrize(
    ("variables", "bucket", "message"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, BUCKET, "refused the keys .* AWS_SECRET_ACCESS_KEY"),
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, BUCKET, "There are no keys"),
        ({"AWS_ENDPOINT_URL": "127.0.0.1"}, BUCKET, r"The AWS_\* settings cannot be used"),
        ({}, "missing", "There is no bucket 'missing'"),
    ],
)
@pytest.mark.usefixtures("server")
def test_a_wrong_key_server_or_bucket_is_named(store, monkeypatch, variables, bucket, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    url = f"s3://{bucket}/prefix"
    for arguments in (("sync", "--data", store.root, url), ("sql", "--data", url, "FROM trades")):
        with pytest.raises(StoreError, match=message):
            invoke(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sync"], "Say where to"),
        (["sync", "bucket/prefix"], "is not an address like s3://bucket/prefix"),
        (["sync", "s3://key:secret@bucket"], r"'s3://\[hidden\]@bucket' is not an address"),
        (["sync", "s3://bucket/a/../b"], "is not an address"),
        (["sql", "--data", "gs://bucket", "FROM trades"], "is not an address"),
        (["verify", "--data", "s3://bucket"], "needs a local directory"),
        (["rebuild", "--master", "local"], "Add --engine spark"),
    ],
)
@pytest.mark.usefixtures("server")
def test_a_wrong_command_line_is_a_usage_error(store, arguments, message):
    with pytest.raises(UsageError, match=message):
        invoke(arguments[0], "--data", store.root, *arguments[1:])


@pytest.mark.usefixtures("server")
def test_the_default_install_works_and_names_the_extra_that_is_missing(store):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["boto3", "botocore", "fsspec", "py4j", "pyspark"]))
from recorder.cli import main
for command in (["sql", "SELECT 7"], ["sync", "s3://bucket"], ["sql", "--engine", "spark", "SELECT 7"]):
    sys.argv[1:] = [*command, "--data", {str(store.root)!r}]
    try:
        main()
    except SystemExit as end:
        print("status", end.code)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-4:] == ["7", "status 0", "status 1", "status 1"]
    assert [line.rpartition(": ")[2] for line in done.stderr.splitlines()] == [
        "pip install -c constraints.txt -e '.[s3]'",
        "pip install -c constraints.txt -e '.[spark]'",
    ]


def test_a_prefix_refuses_the_other_kind_of_data_and_a_newer_format(store, prefix, tmp_path):
    with pytest.raises(StoreError, match="holds no store"):
        query(prefix.url, "FROM trades")
    prefix.sync(store)
    with pytest.raises(StoreError, match=r"holds real data\. Choose another prefix for simulated data"):
        prefix.sync(Store.create(tmp_path / "demo", is_simulated=True), "demo")
    prefix.put("ticklake.json", b'{"format": 2}')
    for use in (lambda: prefix.sync(store), lambda: query(prefix.url, "FROM trades")):
        with pytest.raises(StoreError, match="has storage format 2"):
            use()
