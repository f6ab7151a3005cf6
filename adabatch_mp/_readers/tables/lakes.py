"""Tables whose folder keeps stale files beside the live ones: Delta Lake, Iceberg and Hudi."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from .names import shown

_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[^.]+))?\.(?:parquet|json)")
_ACTIONS = [
    "add.path",
    "add.partitionValues",
    "add.deletionVector",
    "metaData",
    "protocol",
    "sidecar.path",
]
# The first two are refused only where the table makes use of them.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_KEY_TYPES = {
    **dict.fromkeys(["byte", "short", "integer", "long"], pa.int64()),
    **dict.fromkeys(["float", "double", "decimal"], pa.float64()),
    **dict.fromkeys(["timestamp", "timestamp_ntz"], pa.timestamp("us")),
    "boolean": pa.bool_(),
    "date": pa.date32(),
}


def lake_around(real: Path) -> Path | None:
    """The root of the lake table that a resolved folder is, or is a partition of."""
    while True:
        if _is_iceberg(real) or (real / _LOG).is_dir() or (real / ".hoodie").is_dir():
            return real
        if "=" not in real.name:
            return real.parent if real.name == "data" and _is_iceberg(real.parent) else None
        real = real.parent


def _is_iceberg(folder: Path) -> bool:
    return any((folder / "metadata").glob("*.metadata.json*"))


def live_files(root: Path, stored: Sequence[Path]) -> dict[Path, dict[str, pa.Scalar] | None]:
    """The files of a table's latest version, with their partitions' values if the log has these.

    `stored` are the files that are there, live or not.
    """
    if not (root / _LOG).is_dir():
        kind, tool = ("an Iceberg", "pyiceberg") if _is_iceberg(root) else ("a Hudi", "hudi")
        raise ValueError(
            f"{root} is {kind} table, whose folder also holds deleted and outdated rows; load it "
            f"with the {tool} package and pass the Arrow table, or export it as plain Parquet"
        )
    try:
        log = _DeltaLog(root)
        log.check(stored)
        return {path: log.keys_of(add) for path, add in log.live.items()}
    except (pa.ArrowException, json.JSONDecodeError, UnicodeError, LookupError, TypeError) as error:
        raise _refusal(root, f"log is damaged ({error!r})") from None


def _refusal(root: Path, cause: str) -> ValueError:
    return ValueError(
        f"{root} is a Delta table whose {cause}; load it with Spark, polars or the deltalake "
        "package and pass the table, or export it as plain Parquet"
    )


class _DeltaLog:
    """The state that the last checkpoint and the commits after it leave."""

    def __init__(self, root: Path):
        self.root = root
        self.live: dict[Path, dict[str, Any]] = {}
        self.mentioned: set[Path] = set()
        self.metadata: dict[str, Any] = {}
        self.protocol: dict[str, Any] = {}
        versions, self.is_whole = _versions(root / _LOG)
        for files in versions:
            self._apply([action for file in files for action in _actions(file, root / _LOG)])
        fields = json.loads(self.metadata.get("schemaString") or '{"fields": []}')["fields"]
        self.types = {field["name"]: str(field["type"]).split("(")[0] for field in fields}

    def _apply(self, actions: list[dict[str, Any]]) -> None:
        # One commit may remove a file and add it again, in either order. It is then live.
        for remove in _of_kind("remove", actions):
            self.mentioned.add(path := self._path(remove["path"]))
            self.live.pop(path, None)
        for add in _of_kind("add", actions):
            self.mentioned.add(path := self._path(add["path"]))
            self.live[path] = add
        self.metadata = next(_of_kind("metaData", actions), self.metadata)
        self.protocol = next(_of_kind("protocol", actions), self.protocol)

    def _path(self, uri: str) -> Path:
        if uri.startswith("file:/"):
            return Path(unquote(urlsplit(uri).path)).resolve()
        return Path(uri) if "://" in uri else self.root / unquote(uri)

    def check(self, stored: Sequence[Path]) -> None:
        root, settings = self.root, dict(self.metadata.get("configuration") or {})
        # Without its start, the log still decides every file that its remainder names.
        if not self.is_whole and not self.mentioned.issuperset(stored):
            raise _refusal(root, "log lacks some commits, so that its live files cannot be told")
        if settings.get("delta.columnMapping.mode", "none").lower() != "none":
            raise _refusal(root, "files have other names for the columns (column mapping)")
        if unknown := set(self.protocol.get("readerFeatures") or ()) - _KNOWN_FEATURES:
            raise _refusal(root, f"readers need the feature {shown(min(unknown))}")
        if (version := self.protocol.get("minReaderVersion", 1)) > 3:
            raise _refusal(root, f"readers need version {version} of the protocol")
        for path, add in self.live.items():
            if (add.get("deletionVector") or {"cardinality": 0}).get("cardinality") != 0:
                raise _refusal(root, "files hold rows that deletion vectors mark as deleted")
            if not path.is_file():
                raise _refusal(root, f"live file {add['path']!r} is not on this machine")

    def keys_of(self, add: dict[str, Any]) -> dict[str, pa.Scalar] | None:
        if not self.types or add.get("partitionValues") is None:
            return None
        values = dict(add["partitionValues"])
        names = self.metadata.get("partitionColumns") or ()
        return {name: _typed(values.get(name), self.types[name]) for name in names}


def _typed(text: str | None, delta_type: str) -> pa.Scalar:
    kind = _KEY_TYPES.get(delta_type, pa.string())
    if delta_type == "timestamp" and text and text.endswith("Z"):
        kind = pa.timestamp("us", "UTC")
    return pa.scalar(text or None, pa.string()).cast(kind)


def _versions(log: Path) -> tuple[list[list[Path]], bool]:
    """The files to apply, version by version, and whether they cover all of the table's past."""
    commits: dict[int, Path] = {}
    begun: dict[tuple[int, int, str], list[Path]] = defaultdict(list)
    for name in sorted(os.listdir(log)):
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = log / name
        elif match := _CHECKPOINT.fullmatch(name):
            begun[int(match[1]), int(match[2] or 1), match[3]].append(log / name)
    checkpoints = {key[0]: files for key, files in begun.items() if len(files) == key[1]}
    version, newest_first = max([-1, *commits, *checkpoints]), []
    while version in commits and version not in checkpoints:
        newest_first.append([commits[version]])
        version -= 1
    newest_first.append(checkpoints.get(version, []))
    return newest_first[::-1], version in checkpoints or (version < 0 and bool(commits))


def _actions(file: Path, log: Path) -> Iterator[dict[str, Any]]:
    if file.suffix == ".json":
        actions = [dict(json.loads(row)) for row in file.read_bytes().splitlines() if row.strip()]
    else:
        import pyarrow.parquet as pq

        with pq.ParquetFile(file) as checkpoint:
            actions = checkpoint.read(_ACTIONS).to_pylist()
    yield from actions
    for sidecar in _of_kind("sidecar", actions):
        yield from _actions(log / "_sidecars" / unquote(sidecar["path"]).rsplit("/")[-1], log)


def _of_kind(kind: str, actions: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    return (action[kind] for action in actions if action.get(kind))
