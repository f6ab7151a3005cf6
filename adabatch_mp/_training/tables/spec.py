"""What the caller says of a table, and which of its columns that makes the targets."""

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import check_takes_exposure
from ..._errors import blaming, named, warn
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.parts import Target
from ..._features.table.spec import FeatureSpec
from ..._method.losses import Loss
from ..._method.options import Request
from ..._readers.dialect import check_csv
from ..._readers.tables import TableSource
from ..._readers.tables.memory import records_of
from ..._readers.tables.names import first_of, folded, match_columns, shown
from ..._readers.tables.values import column_name, table_of_records


class TableSpec(NamedTuple):
    """The arguments of `train_table` that describe the table."""

    label: Any = None
    weight: Any = None
    exposure: Any = None
    columns: Any = None
    crosses: Any = "auto"
    csv: Any = None
    classes: Any = None
    stream: bool | None = None
    time: Any = None
    groups: Any = None
    monotone: Any = None
    checkpoint: Any = None  # which fixes the encoding, if it exists
    rows: int | None = None  # overrules the estimate of a stream's length
    known: ColumnEncoder | None = None  # whose reading of the columns is kept
    names_loss: bool = False  # the default loss classifies, whatever the labels are
    seeks_factors: bool = False  # the caller has left them to us

    @property
    def roles(self) -> tuple[Any, ...]:
        """What is no feature. Each is the name of a column, the values themselves, or None."""
        return self.label, self.weight, self.exposure

    @property
    def has_values(self) -> bool:
        given = *self.roles, self.time, self.groups
        return any(each is not None and not is_name(each) for each in given)

    def with_options(self, options: Mapping[str, Any]) -> "TableSpec":
        """Add what the checked options of `train` say of the table."""
        init, weight = options.get("init"), options.get("sample_weight")
        if init is not None and not isinstance(init._encoder, ColumnEncoder):
            raise ValueError(
                f"{named('init')} was trained on a matrix, so it cannot go on with a table"
            )
        if weight is not None and self.weight is not None:
            raise ValueError(f"pass {named('weight')} or {named('sample_weight')}, not both")
        weight = self.weight if weight is None else weight
        known = init and init._encoder
        spec = self._replace(weight=weight, known=known, names_loss="loss" in options)
        return spec._replace(
            checkpoint=options.get("checkpoint"), seeks_factors="factors" not in options
        )

    def open(self, data: Any, request: Request, part: tuple[int, int] = (0, 1)) -> TableSource:
        """Without `csv`, files are read with the options that `known` was trained with."""
        layout, csv = self.known.layout if self.known else None, check_csv(self.csv)
        expected = [str(each) for each in (*self.roles, self.time, self.groups) if is_name(each)]
        expected += layout.inputs if layout else []
        expected += [
            each.name for each in self.roles if isinstance(getattr(each, "name", None), str)
        ]
        if isinstance(self.columns, dict):  # which may name the index of a frame
            expected += [str(name) for name, kind in self.columns.items() if kind != "ignore"]
        if not layout and (records := records_of(data)) is not None:
            data = table_of_records(records)  # a nested key that no training row has is a mistake
        return TableSource(
            data,
            expected=expected,
            usual_format=layout.format if layout else None,
            part=part,
            workers=request.workers,
            csv=layout.csv if layout and csv == check_csv(None) else csv,
            verbatim=bool(layout and not layout.revised),
        )


def with_factors_option(options: dict[str, Any], factors: Any) -> dict[str, Any]:
    """ "auto" is a table's own, and is no option of `train`."""
    return (
        options
        if isinstance(factors, str) and factors == "auto"
        else options | {"factors": factors}
    )


def is_name(given: Any) -> bool:
    return isinstance(given, str | int | np.integer) and not isinstance(given, bool)


def find_target(source: TableSource, spec: TableSpec, loss: Loss) -> Target:
    """The columns that the caller names, or else those of the `known` encoder or of the format."""
    known = spec.known
    before = known.target if known else Target()

    def find(role: str, own: str | None) -> str | None:
        given, earlier = getattr(spec, role, None), getattr(before, role)
        if given is not None and not is_name(given):
            return None
        if given is None and earlier in match_columns([earlier] if earlier else [], source.columns):
            return earlier
        return own if given is None else source.find(given)

    own = source.roles
    target = before._replace(
        label=find("label", own.label),
        weight=find("weight", own.weight),
        exposure=find("exposure", None),
        base=find("base", own.base),
        classifies=loss.classifies,
    )
    if target.label is None and spec.label is None:
        if before.label is not None:
            source.find(before.label)  # which raises, with the nearest names
        listed = first_of(source.columns, 10)
        raise ValueError(
            f"name the column to predict with {named('label')}; {source.name} has {listed}"
        )
    if before.exposure is not None and target.exposure is None and spec.exposure is None:
        source.find(before.exposure)
    if known and before.weight is not None and target.weight is None and spec.weight is None:
        _warn_if_misspelt(before.weight, source, known)
    if target.exposure is not None:
        check_takes_exposure(loss)
    if len(set(target.names)) < len(target.names):
        raise ValueError("the label, the weight and the exposure must be different columns")
    return target


def find_time_and_groups(source: TableSource, spec: TableSpec, target: Target) -> dict[str, str]:
    """The columns that these arguments name."""
    found: dict[str, str] = {}
    for role in "time", "groups":
        if is_name(given := getattr(spec, role)):
            with blaming(named(role)):
                name = source.find(given)
            if name in (target.label, *found.values()):
                other = named("label" if name == target.label else "time")
                raise ValueError(f"{named(role)} and {other} cannot both be {shown(name)}")
            found[role] = name
    return found


def feature_spec_of(source: TableSource, spec: TableSpec, found: dict[str, str]) -> FeatureSpec:
    """Values that were taken from a column of the table count as that column."""
    names = list(spec.known.kinds) if spec.known else source.columns
    own = FeatureSpec.checked(spec.columns, spec.crosses, names, source.name)
    own = own.with_monotone(spec.monotone, names, source.name)
    time, groups = (
        found.get(role) or taken_from(getattr(spec, role)) for role in ("time", "groups")
    )
    if groups is not None and groups in names:
        kind = spec.known.kinds[groups] if spec.known else own.kinds.setdefault(groups, "ignore")
        if kind != "ignore" and "groups" in found:
            raise ValueError(
                f"{named('groups', groups)} makes that column no feature, but "
                f"{named('init' if spec.known else 'columns')} has it as a {kind}"
            )
    return own._replace(time=time if time in names else None)


def taken_from(values: Any) -> str | None:
    """The name of the column, if these values still know it."""
    name = None if is_name(values) else getattr(values, "name", None)
    return None if name is None else column_name(name)


def _warn_if_misspelt(weight: str, source: TableSource, known: ColumnEncoder) -> None:
    """More rows for a model need not be weighted as the first were."""
    used = {*known.kinds, *known.target.names}
    others = {folded(name)[:100]: name for name in source.columns if name not in used}
    if near := difflib.get_close_matches(folded(weight), others, 1, cutoff=0.8):
        warn(
            f"{source.name} has no column {shown(weight)}, so its rows are not weighted; "
            f"if {shown(others[near[0]])} is meant, pass {named('weight', others[near[0]])}"
        )
