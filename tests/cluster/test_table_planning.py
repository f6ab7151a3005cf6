"""Grown crosses, copies and checkpoints of tables: in memory, in streams and on partitions."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import train_table
from adabatch_mp._cluster.rounds import sampling
from adabatch_mp._cluster.rounds.tables import Tables, share_out
from adabatch_mp._cluster.rounds.training import check_round_arguments, fit_in_rounds
from adabatch_mp._training.tables import reader
from adabatch_mp._training.tables.spec import TableSpec

from ..support.partitions import Here
from .table_cases import (
    assert_alike,
    assert_finds_the_box,
    fixture_table,
    planted,
    stop,
    with_copies,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


def on_partitions(data, label, time=None, groups=None, **options):
    """A frame is cut in three."""
    request, extras = check_round_arguments(options)
    spec = TableSpec(label, time=time, groups=groups).with_options(options)
    with spec.open(data, request) as source:
        tables = Tables(reader.TableReader(source, spec, request), extras)
        if isinstance(data, Path):
            parts = share_out(source)
        else:
            parts = [data.iloc[rows] for rows in np.array_split(np.arange(len(data)), 3)]
    return fit_in_rounds(Here(parts), tables, request, extras)


def in_a_stream(data, label, **options):
    return train_table(data, label, stream=True, **options)


@pytest.fixture
def in_rounds(monkeypatch):
    monkeypatch.setattr(sampling, "LEAD_ROWS", (512, 512))
    monkeypatch.setattr(sampling, "JUDGING_ROWS", (128, 128))


@pytest.mark.parametrize("train", [in_a_stream, on_partitions])
def test_grown_crosses(train, in_rounds):
    assert_finds_the_box(train(planted(6000), "y", time="day", groups="who", epochs=4))


def test_a_small_table_on_partitions_gives_the_model_of_one_machine():
    frame, options = with_copies(600), {"time": "day", "groups": "who"}
    model = on_partitions(frame, "y", **options)
    assert_alike(model, train_table(frame, "y", **options), atol=1e-5)
    assert model.history[0]["rows"] == 600


@pytest.mark.parametrize("train", [in_a_stream, on_partitions])
def test_copies_that_cannot_be_merged_are_warned_of(train, in_rounds):
    with pytest.warns(UserWarning, match=r"about \d\d% of the rows are copies.*weight") as said:
        train(with_copies(600), "y", groups="who", epochs=2)
    assert len(said) == 1


def test_bare_separators_are_no_unlabelled_rows(tmp_path):
    (path := tmp_path / "t.csv").write_text(fixture_table().to_csv(index=False) + ",,,,\n,,,,\n")
    on_partitions(path, "y", epochs=1)


@pytest.mark.parametrize("train", [train_table, on_partitions])
def test_resuming_does_not_plan_again(train, in_rounds, tmp_path, monkeypatch):
    frame, options = planted(800), {"groups": "who", "epochs": 3}
    unbroken = train(frame, "y", **options)
    options["checkpoint"] = tmp_path / "state.npz"
    train(frame, "y", callback=stop, **options)
    monkeypatch.delattr(reader, "select")
    np.testing.assert_array_equal(train(frame, "y", **options).coef_, unbroken.coef_)


def test_resuming_keeps_the_advice_and_refuses_another_plan(tmp_path):
    frame, options = with_copies(300), {"groups": "who", "checkpoint": tmp_path / "state.npz"}
    train_table(frame, "y", callback=lambda _: True, **options)
    for name, other in [
        ("time", "day"),
        ("groups", frame.who.str[:2]),
        ("crosses", "pairs"),
        ("columns", {"a": "category"}),
        ("data", frame[1:]),
        ("data", frame.drop(columns="a")),
        ("data", frame.assign(g=1)),
    ]:
        with pytest.raises(ValueError, match=f"made with other {name}"):
            train_table(**{"data": frame, "label": "y", **options, name: other})
    assert_alike(train_table(frame, "y", **options), train_table(frame, "y", groups="who"), atol=0)


@pytest.mark.parametrize("train", [train_table, on_partitions])
@pytest.mark.parametrize(("version", "rows"), [(2, 300), (3, 200)])
def test_saved_checkpoints_resume(train, version, rows, tmp_path):
    """Version 2 holds no encoding, and its copies were not merged."""
    path = shutil.copy(FIXTURES / f"checkpoint-{version}-table.npz", tmp_path)
    epochs = []

    def one_more(model):
        epochs.append(len(model.history))
        return True

    for _ in range(2):  # the second finds a checkpoint of this release
        model = train(fixture_table(), "y", epochs=4, checkpoint=path, callback=one_more)
    assert epochs == [3, 4]
    assert model.history[-1]["rows"] == 4 * rows
