"""Every test must leave nothing behind, and property tests are the same on every run."""

import sys
from contextlib import suppress
from importlib import import_module

import pytest

from adabatch_mp import _kernels
from adabatch_mp._data import problem as _problem
from adabatch_mp._engine import packing as _packing
from adabatch_mp._engine import storage as _storage
from adabatch_mp._parallel.keeping import end_idle_team

from .support import leaks

with suppress(ImportError):
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
    )
    settings.load_profile("seeded")

leaks.record_names()


@pytest.fixture(autouse=True)
def nothing_is_left(request):
    before, failures = leaks.holdings(), request.session.testsfailed
    yield
    end_idle_team()
    if request.session.testsfailed == failures:  # pytest keeps a failed test's frames alive
        leaked = leaks.leaked_since(before)
        assert not leaked, f"the test left behind: {leaked}"


@pytest.fixture(params=_kernels.USABLE)
def instruction_set(request, monkeypatch):
    """Use one build of the loops here, in forked workers and in spawned ones."""
    monkeypatch.setenv("ADABATCH_ISA", request.param)
    use_loops(import_module(f"adabatch_mp._kernels.{request.param}"), monkeypatch)


def use_loops(chosen, monkeypatch):
    usual = _kernels.loops
    for name, module in list(sys.modules.items()):
        if name.startswith("adabatch_mp") and vars(module).get("loops") is usual:
            monkeypatch.setattr(module, "loops", chosen)
    assert sys.modules["adabatch_mp._engine.worker"].loops is chosen


@pytest.fixture
def as_if_large(monkeypatch):
    """Small data keeps its batches and is packed, in several blocks. Gives the rows of a run."""
    monkeypatch.setattr(_problem.Problem, "is_large", True)
    limits = {"PACKING_PASSES": 1, "LOCK_FREE_PACKING_PASSES": 1, "CACHE_BYTES": 0, "RUN_ROWS": 12}
    for name, value in limits.items():
        monkeypatch.setattr(_storage, name, value)
    monkeypatch.setattr(_packing, "BLOCK_ENTRIES", 300)
    return _storage.RUN_ROWS
