"""Results, printed and saved as JSON."""

import argparse
import json
import platform
import statistics
from pathlib import Path
from typing import Any

import psutil

from adabatch_mp._kernels import loops
from adabatch_mp._parallel.topology import usable_cpu_count


def hardware() -> str:
    processor, cpuinfo = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    return (
        f"{processor}, {usable_cpu_count()} usable CPUs, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {loops.__name__.split('.')[-1]} "
        f"kernels, {platform.system()}, Python {platform.python_version()}"
    )


class Report:
    """Prints each result and saves it at once, so that a run cut short loses nothing."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        self.stem = args.out / "-".join(filter(None, [name, args.tag]))
        self.header = {"hardware": hardware(), "arguments": vars(args)}
        self.rows: list[dict[str, Any]] = []
        print(self.header["hardware"], flush=True)

    def add(self, **row: Any) -> None:
        """Lists, such as curves, are saved but not printed."""
        self.rows.append(row)
        shown = (f"{key}={show(value)}" for key, value in row.items() if type(value) is not list)
        print("  ".join(shown), flush=True)
        text = json.dumps(self.header | {"results": self.rows}, indent=1, default=str)
        Path(f"{self.stem}.json").write_text(text)

    def select(self, **wanted: Any) -> list[dict[str, Any]]:
        return [row for row in self.rows if wanted.items() <= row.items()]

    def add_geometric_means(self) -> None:
        """One for each comparison, over the sets that have a ratio for it."""
        rows = [row for row in self.rows if "comparison" in row and row["ratio"]]
        for comparison in dict.fromkeys(row["comparison"] for row in rows):
            ratios = [row["ratio"] for row in rows if row["comparison"] == comparison]
            if len(ratios) > 1:
                self.add(
                    set=f"geometric mean of {len(ratios)}",
                    comparison=comparison,
                    ratio=statistics.geometric_mean(ratios),
                    lowest=min(ratios),
                    highest=max(ratios),
                )


def show(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {show(item)}" for key, item in value.items()) + "}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
