"""The package as users get it. Dependencies are borrowed from this environment, so no index is contacted."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("recorder", "normalizers", "storage", "queries")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source, folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def git_url(source, folder):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), ("commit", "--no-verify", "-m", "test")):
        run(*git, *command)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_installed_demo_runs_in_another_folder(package, tmp_path):
    source, environment, elsewhere = tmp_path / "source", tmp_path / "venv", tmp_path / "elsewhere"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        (elsewhere / name).mkdir(parents=True)  # a user's own folder of the same name must not shadow ours
        (elsewhere / name / "__init__.py").write_text("raise SystemExit('shadowed')")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    venv.create(environment)
    (site,) = environment.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = (environment / "bin/python", "-m", "pip", "install", "--disable-pip-version-check", "--ignore-installed")
    run(*pip, "--no-index", "--no-deps", "--no-build-isolation", package(source, tmp_path), cwd=tmp_path)
    shutil.rmtree(source)
    assert all((site / name).is_dir() for name in PACKAGES)

    ticklake = environment / "bin/ticklake"
    assert "simulated" in run(ticklake, "demo", "--duration", "6", "--data", "store", cwd=elsewhere)
    trades = run(ticklake, "sql", "--data", "store", "--format", "csv", "SELECT count(*) FROM trades", cwd=elsewhere)
    assert int(trades.split()[1]) > 0
    assert "Wrote" in run(ticklake, "init", cwd=elsewhere)
