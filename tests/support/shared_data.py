"""Real data sets, found beside the checkout or in $ADABATCH_DATA. Tests skip without them."""

import functools
import os
import runpy
from pathlib import Path

import pytest

DATA = Path(os.environ.get("ADABATCH_DATA", Path(__file__).parents[3] / "shared" / "data"))

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are not here")


@functools.cache
def load_task(name):
    """Return X_train, y_train, X_test, y_test."""
    return runpy.run_path(str(DATA / "tasks.py"))["load"](name)
