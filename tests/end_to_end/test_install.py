"""Installed away from the checkout, the demo runs and the light client pushes."""

import os
import subprocess
import sys
import tomllib
import zipfile

import pytest
import xarray

from manual import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]

SOLVER = """
import sys, fractile
with fractile.connect(sys.argv[1], 0) as run:
    run.push("u", [1, 2])
try:
    fractile.Study
except (ImportError, fractile.FractileError) as error:
    print(error)
"""


def call(*command, **options):
    alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=alone, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def new_environment(folder):
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    return folder / "bin" / "python"


def pip(python, *words):
    return call(sys.executable, "-m", "pip", "--python", python, *words)


@pytest.fixture(scope="module")
def lowest(tmp_path_factory):
    """An environment with the lowest declared version of each dependency, and no extras."""
    python = new_environment(tmp_path_factory.mktemp("environment"))
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pip(python, "install", "--no-compile", *(each.replace(">=", "==") for each in declared))
    return python


def wheel(folder, subdirectory):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT / subdirectory)
    (built,) = folder.glob("*.whl")
    with zipfile.ZipFile(built) as archive:
        assert not [name for name in archive.namelist() if "__pycache__" in name]
    return built


def git_url(_, subdirectory):
    return f"git+{ROOT.as_uri()}" + (subdirectory and f"#subdirectory={subdirectory}")


def check_location(python, folder):
    where = call(python, "-c", "import fractile; print(fractile.__file__)", cwd=folder)
    assert where.startswith(str(python.parents[1]))


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_runs_on_the_lowest_declared_versions(lowest, tmp_path, source):
    pip(lowest, "uninstall", "-y", "fractile")
    pip(lowest, "install", "--no-compile", source(tmp_path, ""))
    check_location(lowest, tmp_path)
    assert "Streamed" in call(lowest.with_name("fractile"), "demo", "--members", 40, cwd=tmp_path)
    with xarray.open_dataset(tmp_path / "fractile-demo" / "results.nc") as results:
        assert (results["concentration_count"] == 40).all()


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_client_alone_is_four_packages_and_pushes(serve, tmp_path, source):
    python = new_environment(tmp_path / "environment")
    pip(python, "install", "--no-compile", source(tmp_path, "client"))
    installed = {line.partition("==")[0] for line in pip(python, "list", "--format=freeze").lower().split()}
    assert installed == {"fractile-client", "msgpack", "numpy", "pyzmq"}
    check_location(python, tmp_path)
    server = serve("[fields.u]\nshape = [2]\nvalid_range = [0.0, 9.0]", "--secure")
    assert "install" in call(python, "-c", SOLVER, server.connection, cwd=tmp_path)
    assert server.study.statistic("u", "mean").tolist() == [1, 2]
