"""The progress bar."""

import sys
import time
from typing import Any

PATIENCE = 1.0  # seconds before a run counts as long


class Progress:
    """Shown always, never, or (None) on a terminal or in a notebook once the run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        if not isinstance(wanted, bool | None):
            raise TypeError(f"progress must be True, False or None; got {wanted!r}")
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.enabled = watched if wanted is None else wanted
        self.due = time.monotonic() + (PATIENCE if wanted is None else 0)
        self.total: int | None = None
        self.bar: Any = None

    def show(self, rows: float, loss: float | None = None) -> None:
        if not self.enabled or time.monotonic() < self.due:
            return
        if self.bar is None:
            self.bar = _open_bar(self.total, int(rows))
        if loss is not None:
            self.bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        self.bar.total = self.total and max(self.total, int(rows))
        self.bar.update(int(rows) - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _open_bar(total: int | None, rows: int) -> Any:
    import threading

    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread, which a later fork would have to worry about
        _lock = threading.RLock()  # and no semaphore

    return Bar(total=total, initial=rows, unit=" rows", unit_scale=True, desc="training", miniters=1)
