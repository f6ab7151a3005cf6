"""The flags that overrule a guess, and what the command keeps from a model or says of its input."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adabatch_mp import load_model, train_table
from adabatch_mp._cli.arguments import csv_of, make_parser
from adabatch_mp._cli.messages import COMMAND
from adabatch_mp._errors import named, speaking
from tests.cluster.test_mpi import mpiexec, needs_mpi

RANDOM = np.random.default_rng(0)
CITY = RANDOM.choice(["Омск", "Тула", "Сочи"], 400)
SIZE = RANDOM.choice([-999, 1, 2, 3], 400)
CLICK = ((CITY == "Омск") + RANDOM.normal(0, 0.4, 400) > 0.5).astype(int)
COLUMNS = {"click": CLICK, "city": CITY, "size": SIZE}
FLAGS = "--separator ~ --encoding koi8-r --missing -999"


def write(name, columns, separator=",", encoding="utf-8"):
    lines = [columns, *zip(*columns.values(), strict=True)]
    text = "".join(separator.join(map(str, line)) + "\n" for line in lines)
    Path(name).write_text(text, encoding)


def numbers(output):
    return np.array(output.out.split(), float)


@pytest.mark.parametrize("how", ["", "--stream"])
def test_the_model_keeps_the_csv_flags(adabatch, how):
    write("odd", COLUMNS, "~", "koi8-r")
    write("clean", COLUMNS | {"size": [size if size > 0 else "" for size in SIZE]})
    adabatch(f"train odd --label click -o odd.npz {FLAGS} {how}")
    adabatch(f"train clean --label click -o clean.npz {how}")
    expected = adabatch("predict clean.npz clean --margins")
    assert adabatch("predict odd.npz odd --margins") == expected
    assert adabatch("evaluate odd.npz odd") == adabatch("evaluate clean.npz clean")
    assert adabatch(f"predict clean.npz odd --margins {FLAGS}") == expected
    assert adabatch("predict odd.npz clean --margins --separator , --encoding utf8") == expected
    adabatch("train odd --init odd.npz --validation odd -o next.npz")
    assert json.loads(adabatch("evaluate next.npz odd --json").out)["accuracy"] > 0.8


@needs_mpi
def test_the_csv_flags_over_mpi(adabatch):
    write("odd", COLUMNS, "~", "koi8-r")
    flags = f"odd --label click {FLAGS}"
    job = mpiexec(2, "-m", "adabatch_mp", "train", "--mpi", "-o", "ranks", *flags.split())
    assert job.returncode == 0, job.stderr
    assert "city = Омск" in dict(load_model("ranks").top_features())
    assert json.loads(adabatch("evaluate ranks odd --json").out)["accuracy"] > 0.8


@pytest.mark.parametrize(
    "csv",
    [
        {"separator": ";", "encoding": "cp1252"},
        {"separator": " "},
        {"missing": []},
        {"missing": ["--", "n a", "1,5", 'a"b', "it's"]},
    ],
)
def test_a_flag_in_a_message_can_be_pasted(csv):
    with speaking(COMMAND):
        flags = shlex.split(named("csv", csv))
    assert csv_of(make_parser().parse_args(["train", "rows", "-o", "model", *flags])) == csv


def test_bad_or_misplaced_csv_flags(adabatch):
    Path("rows").write_text("1 1:1\n-1 2:1\n" * 5)
    assert "one ASCII character" in adabatch("train absent -o model --separator ab", 1).err
    assert "--missing is for tables" in adabatch("train rows -o m --missing x --float64", 1).err
    adabatch("train rows -o model")
    assert "--encoding is for tables" in adabatch("predict model rows --encoding utf8", 1).err
    assert "date:%d/%m/%Y" in adabatch("train --help").out


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%Y=%d=%m", "ms"])
def test_a_dates_spelling(adabatch, spelling):
    days = np.datetime64("2024-01", "M") + np.arange(400) % 12
    days = (days.astype("M8[D]") + RANDOM.integers(0, 12, 400)).astype("M8[ms]")
    spelt = days.astype(int) if spelling == "ms" else [d.strftime(spelling) for d in days.tolist()]
    write("spelt", {"y": CLICK, "a=b": spelt})
    write("iso", {"y": CLICK, "a=b": days.astype("M8[s]")})
    report = adabatch(f"train spelt --label y -o spelt.npz -q --column 'a=b=date:{spelling}'")
    adabatch("train iso --label y -o iso.npz")
    assert report.err == ""
    assert_array_equal(load_model("spelt.npz").coef_, load_model("iso.npz").coef_)


@pytest.mark.parametrize(("loss", "option"), [("quantile", "quantile"), ("huber", "huber_delta")])
def test_init_keeps_the_parameter_with_the_loss(adabatch, loss, option):
    Path("rows").write_text("".join(f"{size % 7} 1:1\n" for size in SIZE))
    flag = "--" + option.replace("_", "-")
    adabatch(f"train rows -o first --loss {loss} {flag} 0.9")
    for flags, kept in [("", 0.9), (f"--loss {loss}", 0.9), (f"{flag} 0.5", 0.5)]:
        assert adabatch(f"train rows -o next -q --init first {flags}").err == ""
        assert load_model("next").options[option] == kept
    assert adabatch("train rows -o next -q --init first --loss squared").err == ""


@pytest.mark.parametrize("how", ["", "--stream"])
def test_labels_like_amounts_get_one_warning(adabatch, how):
    write("rows", {"y": RANDOM.poisson(9, 400), "city": CITY})
    report = adabatch(f"train rows --label y -o model --epochs 1 {how}").err
    assert report.count("if they are amounts, pass --loss squared") == 1


def test_a_misspelt_exposure_is_named(adabatch):
    years = RANDOM.integers(1, 9, 400)
    columns = {"claims": RANDOM.poisson(years), "city": CITY}
    write("rows", columns | {"Exposure": years})
    write("misspelt", columns | {"Exposur": years})
    write("without", columns | {"agent": years})
    adabatch("train rows --label claims --loss poisson --exposure Exposure -o model")
    for command in ("predict", "evaluate"):
        assert adabatch(f"{command} model rows").err == ""
        report = adabatch(f"{command} model misspelt").err
        assert report.count("warning") == 1
        assert "'Exposur'" in report
        assert "'Exposure'" in report
    assert adabatch("predict model without").err == ""
    assert "exposure is taken to be 1" in adabatch("evaluate model without").err


def test_small_blocks_give_the_same_output(adabatch, monkeypatch):
    write("table", COLUMNS | {"id": range(400), "w": SIZE % 5})
    Path("rows").write_text("".join(f"{size % 5} {i % 9}:1\n" for i, size in enumerate(SIZE)))
    Path("sets").write_text("".join(f"{size % 5},7 {i % 9}:1\n" for i, size in enumerate(SIZE)))
    adabatch("train table --label city --weight w --column id=ignore -o table.npz")
    adabatch("train rows -o rows.npz")
    adabatch("train sets -o sets.npz --multilabel")

    def outputs():
        names = ("table", "rows", "sets")
        lines = [adabatch(f"predict {name}.npz {name}").out for name in names]
        lines.append(adabatch("predict table.npz table --id id --probabilities").out)
        scores = (json.loads(adabatch(f"evaluate {name}.npz {name} --json").out) for name in names)
        return lines, [score for each in scores for score in each.values()]

    lines, scores = outputs()
    monkeypatch.setattr("adabatch_mp._model.blocks.BLOCK_CELLS", 50)
    small = outputs()
    assert small[0] == lines
    assert_allclose(small[1], scores)


def test_drift_is_reported_once_as_in_python(adabatch):
    write("rows", COLUMNS | {"size": SIZE % 5})
    write("new", COLUMNS | {"size": SIZE % 5, "city": [f"{city}-2" for city in CITY]})
    train_table("rows", "click").save("model")
    with pytest.warns(UserWarning, match="city") as caught:
        expected = load_model("model").decision_function(["new", "new"])
    assert len(caught) == 1
    warning = f"adabatch: warning: {caught[0].message}\n"
    output = adabatch("predict model new new --margins")
    assert_allclose(numbers(output), expected, rtol=1e-6)
    assert output.err == adabatch("evaluate model new new").err == warning
    assert adabatch("predict model rows").err == ""
