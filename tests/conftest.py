"""Every test must leave nothing behind, and property tests are the same on every run."""

from contextlib import suppress

import pytest

from . import leaks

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
    if request.session.testsfailed == failures:  # pytest keeps a failed test's frames alive
        leaked = leaks.leaked_since(before)
        assert not leaked, f"the test left behind: {leaked}"
