"""Tests marked `mpi` run on every rank count, and the others on one rank."""

import os
import pkgutil
import signal
import sys
import tempfile
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

import parareg
from support.data import require_data

WORLD = MPI.COMM_WORLD
os.environ["NIPYPE_NO_ET"] = "1"  # Otherwise nipype asks a server for its newest version.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis draws constants from the modules that are loaded, so all ranks must load the same.
for module in pkgutil.walk_packages(parareg.__path__, "parareg."):
    if module.name not in ("parareg.__main__", "parareg.nipype"):
        import_module(module.name)


class RankCheck:
    """pytest-mpi skips silently, so a green run could have tested nothing."""

    def __init__(self):
        self.passed = 0

    def pytest_runtest_logreport(self, report):
        self.passed += report.when == "call" and report.passed and "mpi" in report.keywords

    def pytest_sessionfinish(self, session):
        if not self.passed and session.config.args_source.name == "TESTPATHS":
            print("\nNo test marked mpi has run.", file=sys.stderr)
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_addoption(parser):
    parser.addoption("--ranks", type=int, help="fail unless the MPI tests run on so many ranks")
    parser.addoption("--half", type=int, choices=(0, 1), help="run every other test")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["PARAREG_CACHE"] = cache.name
    if ranks := config.getoption("--ranks"):
        if ranks != WORLD.size:
            raise pytest.UsageError(f"{ranks} ranks were asked for, but MPI sees {WORLD.size}")
        config.pluginmanager.register(RankCheck())
    if WORLD.rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("--half")) is not None:
        items[:] = items[half::2]
    if WORLD.size > 1:
        items[:] = [item for item in items if item.get_closest_marker("mpi")]


def pytest_runtest_logreport(report):
    """The other ranks may be waiting for this one, and would never let it report."""
    if report.failed and WORLD.size > 1:
        message = f"\nRank {WORLD.rank} failed {report.nodeid}:\n{report.longreprtext}"
        print(message, file=sys.stderr, flush=True)
        WORLD.Abort(1)


@pytest.fixture
def comm():
    return WORLD


@pytest.fixture
def folder(mpi_tmp_path, monkeypatch):
    """A working directory that all ranks share."""
    monkeypatch.chdir(mpi_tmp_path)
    yield mpi_tmp_path
    WORLD.Barrier()


@pytest.fixture
def spread(monkeypatch):
    """Even small grids are solved on all ranks."""
    monkeypatch.setattr("parareg.settings.limits.FEWEST_POINTS_PER_RANK", 1)


@pytest.fixture(autouse=True)
def _on_all_ranks(monkeypatch, request):
    """The tests' images are small, so the command would leave nearly all of them to one rank."""
    if request.path.name != "test_small_pairs.py":
        monkeypatch.setattr("parareg.settings.limits.SMALL_PAIR", {2: 0, 3: 0})


@pytest.fixture(scope="session")
def data():
    return require_data()


@pytest.fixture(autouse=True)
def _own_signal_handlers():
    """A command that runs in this process must not leave pytest deaf to TERM."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
