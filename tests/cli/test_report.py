"""What the command says, in its own words for the options."""

import dataclasses
import shlex
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model
from adabatch_mp._cli import arguments
from adabatch_mp._method import checks, options


def write(labels, name="rows", seed=0):
    rng = np.random.default_rng(seed)
    rows = (f"{label} {rng.integers(1, 200)}:1 200:1\n" for label in rng.permutation(labels))
    Path(name).write_text("".join(rows))


RINGS = np.random.default_rng(0).poisson(9, 600)


@pytest.mark.parametrize("flags", ["", "--stream --epochs 2"])
@pytest.mark.parametrize(
    ("labels", "listed", "hint"),
    [
        ([-1, 1] * 50, "2 classes (rows): -1 (50), 1 (50)\n", None),
        ([0] * 500 + [1], "2 classes (rows): 0 (500), 1 (1)\n", None),
        ([-1, 0, 1] * 30, "3 classes", None),
        (list(range(20)) * 9, "8 (9), 9 (9), ...\n", None),
        ([-1, 1] * 20 + [0], "-1 (20), 0 (1), 1 (20)", "only 1 of 41 rows has the label 0"),
        (RINGS, f"{len(set(RINGS))} classes", "if they are amounts, pass --loss squared"),
        (range(1000, 9000, 170), "48 classes", "from 1000 to 8990"),
    ],
)
def test_the_classes_are_listed_with_a_hint_at_mistakes(adabatch, labels, listed, hint, flags):
    write(labels)
    report = adabatch(f"train rows -o model --step-size 0.1 {flags}").err
    assert listed in report
    assert report.count("warning") == bool(hint)
    assert hint is None or hint in report


def test_a_given_loss_needs_no_hint(adabatch):
    write(RINGS)
    assert "classes" not in adabatch("train rows -o model --loss squared --step-size 0.1").err
    assert adabatch("train rows -o model --loss logistic --step-size 0.1 -q").err == ""


def test_with_patience_the_summary_is_that_of_the_saved_model(adabatch):
    write([0, 1] * 100)
    write([0, 1] * 100, "held", seed=1)
    flags = "--validation held --patience 3 --epochs 30 --step-size 1"
    report = adabatch(f"train rows -o model {flags}").err
    saved = float(adabatch("evaluate model held").out.split("log_loss")[1].split()[0])
    history = load_model("model").history
    assert history[-1]["validation_loss"] > 1.01 * saved
    assert f"kept epoch {len(history) - 3}: " in report
    assert float(report.split("validation loss")[1].split()[0]) == pytest.approx(saved, rel=1e-3)


@pytest.mark.parametrize("flags", ["", "--stream"])
def test_init_names_the_flags_that_were_not_repeated(adabatch, flags):
    write([-1, 1] * 50)
    kept = "--l2 0.01 --no-intercept --class-weight -1=2,1=0.5"
    adabatch(f"train rows -o first --loss hinge {kept}")
    warning = adabatch(f"train rows -o next -q --init first {flags}").err
    assert "--init was trained with --l2 0.01, --no-intercept, --class-weight -1=2,1=0.5" in warning
    assert adabatch(f"train rows -o next -q --init first {kept} {flags}").err == ""


def test_predict_needs_no_labels(adabatch):
    write([-1, 1] * 50)
    adabatch("train rows -o model")
    Path("labelled").write_text("1 1:0.5 2:1\n1 7:1\n1 qid:3 200:2\n1 9:1\n")
    Path("bare").write_text("1:0.5 2:1\n# note\n 7:1\nqid:3 200:2\n-1 9:1")
    assert adabatch("predict model bare --margins") == adabatch("predict model labelled --margins")
    for command in ("evaluate model bare", "train bare -o other"):
        assert "line 1: the line starts with '1:0.5'" in adabatch(command, 1).err
    Path("gaps").write_text("1:1\n\n2:1\n")
    assert "blank lines are skipped" in adabatch("predict model gaps").err
    Path("short").write_text("1:1\n-1:2 3:1\n")
    assert "line 2" in adabatch("predict model short", 1).err


def test_a_name_that_looks_like_an_option_is_not_rewritten(adabatch):
    Path("batch_size").write_text("1 mode=x\n")
    error = adabatch("train batch_size -o model", 1).err
    assert "batch_size, line 1" in error
    assert "'mode=x'" in error


def test_a_new_option_gets_its_flag_from_the_table(monkeypatch):
    row = ("warm_up", int | None, options._option(None, checks.check_integer, "rows to begin on"))
    wider = dataclasses.make_dataclass("Wider", [row], bases=(options.Request,), frozen=True)
    monkeypatch.setattr(arguments, "Request", wider)
    parsed = arguments.make_parser().parse_args(shlex.split("train a -o b --warm-up 3 --pin none"))
    assert parsed.options == {"warm_up": 3, "pin": None}
