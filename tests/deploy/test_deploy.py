import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from recorder import config
from recorder.checking import collectors_for
from tests.support.operating import tool

DEPLOY = Path(__file__).parents[2] / "deploy"
UNIT = DEPLOY / "ticklake.service"


def run(*command, status=0, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_finds_no_fault_with_the_unit(tmp_path):
    installed = tmp_path / UNIT.name  # verify wants the program to exist
    installed.write_text(UNIT.read_text().replace("/opt/ticklake/current/bin", sysconfig.get_path("scripts")))
    assert "ticklake" not in run(tool("systemd-analyze"), "verify", installed)


def test_the_units_exposure_is_under_two():
    report = run(tool("systemd-analyze"), "security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) < 2


def test_the_example_config_is_valid_and_records_into_the_state_directory():
    settings = config.load(DEPLOY / "ticklake.toml")
    assert list(collectors_for(settings)) == ["phemex"]
    assert settings.data_dir == Path("/var/lib", re.search(r"StateDirectory=(.*)", UNIT.read_text())[1])


def test_every_alert_fires_on_its_fault_and_none_on_a_healthy_recorder(tmp_path):
    def problem(check):
        return f'ticklake_problems{{check="{check}"}}', "0x60", "1x60"

    cases = {
        "TicklakeDown": ('up{job="ticklake"}', "1x60", "0x60"),
        "TicklakeRestarting": ("ticklake_start_timestamp_seconds", "1x57 2x2", "0+300x60"),
        "TicklakeStreamsDown": ('ticklake_problems{check="streams"}', "0x59 1", "1x60"),
        "TicklakeJournalFailing": problem("journal"),
        "TicklakeDiskNearlyFull": problem("disk"),
        "TicklakeDiskFilling": ("ticklake_disk_free_bytes", "100000-1x60", "1000-1x60"),
        "TicklakeWriterBehind": problem("writer"),
        "TicklakeSymbolUnmatched": problem("symbols"),
        "TicklakeReloadFailed": ("ticklake_reload_failed", "0x60", "1x60"),
        "TicklakeJobFailed": problem("export"),
        "TicklakeJobOverdue": ("ticklake_job_last_success_timestamp_seconds", "0x60", "-90000x60"),
        "TicklakeRejects": ("ticklake_rejects_total", "0x57 3x2", "0+5x60"),
        "TicklakeReconnecting": ("ticklake_reconnects_total", "0x57 5x2", "0+5x60"),
        "TicklakeClockOffset": ("ticklake_clock_offset_seconds", "-0.1x60", "-3x60"),
    }
    assert list(cases) == re.findall(r"alert: (\w+)", (DEPLOY / "alerts.yml").read_text())
    tests = [
        {
            "interval": "5m",
            "input_series": [{"series": series, "values": values}],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="{name}", alertstate="firing"}}) or vector(0)',
                    "eval_time": "300m",
                    "exp_samples": [{"labels": "{}", "value": fires}],
                }
            ],
        }
        for name, (series, *healthy_then_faulty) in cases.items()
        for fires, values in enumerate(healthy_then_faulty)
    ]
    suite = {"rule_files": [str(DEPLOY / "alerts.yml")], "evaluation_interval": "5m", "tests": tests}
    (tmp_path / "test.yml").write_text(json.dumps(suite))
    run(tool("promtool"), "check", "rules", DEPLOY / "alerts.yml")
    run(tool("promtool"), "test", "rules", tmp_path / "test.yml")


@pytest.fixture
def install(tmp_path):
    """Runs the script offline: the new environment borrows pip and the dependencies from this one."""
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\n[ "$2" = venv ] && set -- "$@" --without-pip\nexec {sys.executable} "$@"\n')
    python.chmod(0o755)
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_NO_COMPILE": "0"}
    environment = os.environ | offline | {"PYTHON": str(python), "PYTHONPATH": sysconfig.get_path("purelib")}

    def install(*options, status=0):
        script = (DEPLOY / "install.sh", "--root", tmp_path / "root")
        return run(*script, *options, status=status, env=environment, cwd="/")

    return install


def test_installing_again_upgrades_and_leaves_config_and_data_alone(install, tmp_path):
    root = tmp_path / "root"
    current, settings = root / "opt/ticklake/current", root / "etc/ticklake/ticklake.toml"
    assert "systemctl enable --now ticklake" in install()
    assert (root / "etc/systemd/system/ticklake.service").read_text() == UNIT.read_text()
    assert (root / "etc/ticklake/credentials").stat().st_mode & 0o777 == 0o700
    assert (root / "etc/ticklake/environment").stat().st_mode & 0o777 == 0o600
    assert list(current.glob("lib/*/site-packages/recorder/monitor/page/index.html"))
    first, mine = current.resolve(), settings.read_text().replace("BTCUSDT", "ETHUSDT")
    data = root / "var/lib/ticklake/ticklake.json"
    data.parent.mkdir(parents=True)
    data.write_text("my data")

    settings.write_text("nonsense = 1")
    assert "nonsense: unknown key" in install(status=1)
    assert list(first.parent.iterdir()) == [current.resolve()] == [first]

    settings.write_text(mine)
    (current / "extras").write_text("s3\n")
    assert "Upgraded" in install("--extras", "fast")
    assert (current / "extras").read_text() == "fast,s3\n"
    assert (root / "usr/local/bin/ticklake").resolve().parents[1] == current.resolve() != first
    assert (settings.read_text(), data.read_text()) == (mine, "my data")
