"""Which columns of a table hold the label, the weight and the exposure."""

import difflib
from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import check_takes_exposure
from ..._errors import named, warn
from ..._features.table.encoder import TableEncoder
from ..._features.table.parts import Target
from ..._method.losses import Loss
from ..._readers.tables import TableSource
from ..._readers.tables.names import folded, match_columns, shown


class Roles(NamedTuple):
    """What the caller passed for each: the name of a column, the values themselves, or None."""

    label: Any = None
    weight: Any = None
    exposure: Any = None

    @property
    def names(self) -> list[str]:
        return [str(each) for each in self if is_name(each)]

    @property
    def has_values(self) -> bool:
        return any(each is not None and not is_name(each) for each in self)


def is_name(given: Any) -> bool:
    return isinstance(given, str | int | np.integer) and not isinstance(given, bool)


def find_target(
    source: TableSource, roles: Roles, loss: Loss, known: TableEncoder | None
) -> Target:
    """The columns that the caller names, or else those of the `known` encoder or of the format."""
    before = known.target if known else Target()

    def find(role: str, own: str | None) -> str | None:
        given, earlier = getattr(roles, role, None), getattr(before, role)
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
    if target.label is None and roles.label is None:
        if before.label is not None:
            source.find(before.label)  # which raises, with the nearest names
        listed = ", ".join(map(shown, source.columns[:10])) + ", ..." * (len(source.columns) > 10)
        raise ValueError(
            f"name the column to predict with {named('label')}; {source.name} has {listed}"
        )
    if before.exposure is not None and target.exposure is None and roles.exposure is None:
        source.find(before.exposure)
    if known and before.weight is not None and target.weight is None and roles.weight is None:
        _warn_if_misspelt(before.weight, source, known)
    if target.exposure is not None:
        check_takes_exposure(loss)
    if len(set(target.names)) < len(target.names):
        raise ValueError("the label, the weight and the exposure must be different columns")
    return target


def _warn_if_misspelt(weight: str, source: TableSource, known: TableEncoder) -> None:
    """More rows for a model need not be weighted as the first were."""
    used = {*known.kinds, *known.target.names}
    others = {folded(name)[:100]: name for name in source.columns if name not in used}
    if near := difflib.get_close_matches(folded(weight), others, 1, cutoff=0.8):
        warn(
            f"{source.name} has no column {shown(weight)}, so its rows are not weighted; "
            f"if {shown(others[near[0]])} is meant, pass {named('weight', others[near[0]])}"
        )
