import pytest

from benchmarks.problems.drills import DRIVERS, Drill


@pytest.fixture(params=DRIVERS)
def drill(request, tmp_path):
    """A small study for each driver in turn."""
    return Drill(request.param, tmp_path / "calls.log")


@pytest.fixture
def ego(tmp_path):
    return Drill("EGO", tmp_path / "calls.log")


@pytest.fixture
def bego(tmp_path):
    return Drill("BEGO", tmp_path / "calls.log")
