"""train, predict, evaluate and inspect on tables."""

import csv
import io
import json
import re
import subprocess
import sys
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adabatch_mp import load_model, train_table
from tests.cluster.test_mpi import mpiexec, needs_mpi


def make_rows(n=600):
    random = np.random.default_rng(0)
    city, ad = random.choice(["Köln", "Oslo", "Bern"], n), random.choice(["shoes", "loans"], n)
    price, days = random.integers(10, 4000, n) / 4 + 0.125, random.integers(1, 9, n)
    margin = 3 * ((city == "Köln") == (ad == "shoes")) - price / 300
    columns = {
        "click": (margin > random.logistic(size=n)).astype(int),
        "city": city,
        "ad": ad,
        "price": price.round(2),
        "days": days,
    }
    return pa.table(columns).to_pylist()


ROWS = make_rows()
CLICKS = np.array([row["click"] for row in ROWS])
TRAIN = "--label click --cross city,ad -o model"


def as_csv(rows=ROWS, header=True, **dialect):
    writer = csv.DictWriter(text := io.StringIO(), rows[0], lineterminator="\n", **dialect)
    writer.writerows([{name: name for name in rows[0]}] * header + rows)
    return text.getvalue()


def write(name, data):
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())


def packed(write_to):
    write_to(buffer := io.BytesIO())
    return buffer.getvalue()


def zip_to(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("rows.csv", as_csv())


def numbers(output):
    return np.loadtxt(output.out.splitlines())


@pytest.fixture(scope="module")
def expected():
    return train_table(ROWS, "click", crosses=[("city", "ad")])


@pytest.fixture
def model(adabatch, expected):
    write("rows", as_csv())
    expected.save("model")
    return expected


SAVED = {
    "csv": as_csv(),
    "European": ("Clicks;;;;\n\n" + as_csv(delimiter=";").replace(".", ",")).encode("cp1252"),
    "UTF-16 tabs": as_csv(delimiter="\t").encode("utf-16"),
    "zstd bars": pa.compress(as_csv(delimiter="|").encode(), "zstd", asbytes=True),
    "accents stored apart": unicodedata.normalize("NFD", as_csv()),
    "zip": packed(zip_to),
    "Parquet": packed(lambda buffer: pq.write_table(pa.Table.from_pylist(ROWS), buffer)),
    "JSON Lines": "\n".join(map(json.dumps, ROWS)),
}


@pytest.mark.parametrize("how", SAVED)
def test_any_file_trains_and_is_scored_as_the_table_in_memory(adabatch, model, how):
    write("saved", SAVED[how])
    margins = model.decision_function(ROWS)
    assert_allclose(numbers(adabatch("predict model saved --margins")), margins, rtol=1e-6)
    said = adabatch(f"train saved {TRAIN}").err
    assert_allclose(load_model("model").decision_function(ROWS), margins, atol=1e-5)
    assert f"read 600 rows\n2 classes (rows): 0 ({600 - CLICKS.sum()}), 1" in said
    assert "category: city, ad\n" in said
    assert "crosses: ad × city\n" in said


def test_a_dict_with_its_accents_stored_apart_is_scored_alike(model):
    rows = [ROWS[0] | {"city": city} for city in ("K\xf6ln", "Ko\u0308ln", "Koln")]
    composed, apart, other = (model.decision_function(row)[0] for row in rows)
    assert composed == apart != other


@pytest.mark.parametrize(("how", "flags"), [("csv", ["--stream"]), ("Parquet", [])])
def test_standard_input(adabatch, how, flags):
    write("saved", SAVED[how])
    command = [sys.executable, "-m", "adabatch_mp", "train", "-", *TRAIN.split(), *flags]
    subprocess.run(command, input=Path("saved").read_bytes(), check=True, capture_output=True)
    assert load_model("model").history[0]["rows"] == 600
    assert np.mean(load_model("model").predict(ROWS) == CLICKS) > 0.7


def test_several_files_and_a_file_with_no_header(adabatch, model):
    write("a", as_csv(ROWS[:250]))
    write("b", as_csv([dict(reversed(row.items())) for row in ROWS[250:]]))
    write("bare", as_csv(header=False))
    margins = numbers(adabatch("predict model rows --margins"))
    assert_array_equal(numbers(adabatch("predict model a b --margins")), margins)
    for files, flags in ("a b", TRAIN), ("bare", "--label 1 --cross 2,3 -o model"):
        adabatch(f"train {files} {flags}")
        assert (
            np.corrcoef(numbers(adabatch(f"predict model {files} --margins")), margins)[0, 1] > 0.99
        )


def test_flags_are_the_arguments_of_train_table(adabatch, model):
    flags = "--weight days --column price=category --column AD=ignore --cross none --epochs 2"
    adabatch(f"train rows --label click -o model {flags} --validation rows --class-weight 1=3")
    columns = {"price": "category", "ad": "ignore"}
    options = {"epochs": 2, "class_weight": {1: 3}, "validation": "rows"}
    expected = train_table("rows", "click", weight="days", columns=columns, crosses=None, **options)
    assert_array_equal(load_model("model").coef_, expected.coef_)
    assert load_model("model").history[-1]["validation_loss"] > 0


def test_init_and_a_checkpoint_go_on(adabatch, model):
    adabatch("train rows --init model -o more --epochs 1")
    assert_array_equal(load_model("more").coef_, train_table("rows", init=model, epochs=1).coef_)
    for output in ("first", "again"):
        adabatch(f"train rows {TRAIN} --checkpoint state --epochs 2 -o {output}")
    assert load_model("again").history == load_model("first").history  # with the same seconds


def test_counts_with_an_exposure(adabatch):
    rows = [row | {"click": row["days"] * (1 + 2 * (row["ad"] == "shoes"))} for row in ROWS]
    write("rows", as_csv(rows))
    adabatch("train rows --label click --loss poisson --exposure days -o model")
    counts = np.array([row["click"] for row in rows])
    assert_allclose(numbers(adabatch("predict model rows")), counts, rtol=0.15)
    results = json.loads(adabatch("evaluate model rows --json").out)
    days = np.array([row["days"] for row in rows])
    constant = 2 * np.mean(counts * np.log(counts / (days * counts.sum() / days.sum())))
    assert results["constant_poisson_deviance"] == pytest.approx(constant)
    assert results["poisson_deviance"] < constant / 20


def test_evaluate_weighs_rows_and_counts_those_with_no_label(adabatch, model):
    adabatch(f"train rows {TRAIN} --weight days")
    write("test", as_csv([row | {"click": "NA"} for row in ROWS[:3]] + ROWS))
    output, chances = (
        adabatch("evaluate model test --json"),
        load_model("model").predict_proba(ROWS),
    )
    loss = np.average(-np.log(chances[range(600), CLICKS]), weights=[row["days"] for row in ROWS])
    assert json.loads(output.out)["log_loss"] == pytest.approx(loss, 1e-5)
    assert "left out 3 rows with no label" in output.err
    write("test", Path("test").read_text().replace("click", "outcome"))
    assert adabatch("evaluate model test --json --label outcome").out == output.out


def test_vowpal_wabbit_tags_follow_the_predictions(adabatch):
    lines = [f"{2 * r['click'] - 1} 'r{n}|c {r['city']} |a {r['ad']}" for n, r in enumerate(ROWS)]
    write("rows", "\n".join(lines))
    adabatch("train rows --cross c,a -o model")
    write("new", "'x|c Köln |a shoes\n|c Köln |a loans\n")
    assert adabatch("predict model new").out == "1 x\n-1\n"
    assert adabatch("predict model new --id tag").out == "tag,prediction\nx,1\n,-1\n"
    assert json.loads(adabatch("evaluate model rows --json").out)["auc"] > 0.7


def test_fasttext_rows_with_named_classes(adabatch):
    write("rows", "__label__cat purrs, softly\n__label__dog barks\n__label__fish swims\n" * 50)
    adabatch("train rows -o model --stream --classes cat,dog,fish --class-weight dog=2")
    write("new", "it barks\nswims, fast\n")
    assert adabatch("predict model new").out == "dog\nfish\n"
    header = adabatch("predict model new --probabilities --csv").out.splitlines()[0]
    assert header == "probability cat,probability dog,probability fish"
    assert json.loads(adabatch("evaluate model rows --json").out)["accuracy"] == 1


def test_ids_are_carried_through_and_stay_text(adabatch, model):
    ids = ["007", "a,b", 'say "hi"\rnow', "-1.5", "=1+1", "@x", "\x1b[31mred", ""]
    rows = [{"=id": id_, **row} for id_, row in zip(ids, ROWS, strict=False)]
    write("new", as_csv(rows, quoting=csv.QUOTE_ALL) + ",,,,,\n")
    output = adabatch("predict model new --id =id,city --probabilities")
    header, *found = csv.reader(io.StringIO(output.out, newline=""))
    assert header == ["'=id", "city", "probability"]
    guarded = [r'say "hi"\rnow', "-1.5", "'=1+1", "'@x", r"\x1b[31mred", "", ""]
    assert [row[0] for row in found] == [*ids[:2], *guarded]
    rows = [*ROWS[:8], dict.fromkeys(ROWS[0])]  # bare separators are a row of missing values
    assert_allclose([float(row[2]) for row in found], model.predict_proba(rows)[:, 1])
    assert output.err.count("--verbatim") == 1
    exact = adabatch("predict model new --id =id --verbatim").out
    assert [row[0] for row in csv.reader(io.StringIO(exact, newline=""))] == ["=id", *ids, ""]


def test_inspect_names_what_was_planted(adabatch, model):
    facts = json.loads(adabatch("inspect model --json --top 5").out)
    assert {each["name"] for each in facts["columns"][:2]} == {"ad × city", "price"}
    assert [tuple(each.values()) for each in facts["top_features"]] == model.top_features(5)
    text = adabatch("inspect model").out
    assert re.search(r"^price +number +\d", text, re.M)
    assert re.search(r"^city = Köln × ad = shoes +\+", text, re.M)


def test_odd_names_stay_text_in_reports_and_plots(adabatch):
    pytest.importorskip("matplotlib")
    odd = {"Köln": r"$\frac$", "Oslo": "\x1b[2J", "Bern": "東京"}
    rows = [
        {"batch_size": odd[row["city"]], "$x$": row["price"], "\x1b[1m": row["ad"]}
        | {"on": f"2024-03-{10 + row['days']}", "y": row["ad"] + odd[row["city"]] * row["click"]}
        for row in ROWS
    ]
    write("rows", as_csv(rows))
    outputs = [
        adabatch("train rows --label y -o model"),
        adabatch("inspect model --top 99 --plot effects.svg"),
        adabatch("predict model rows"),
        adabatch("train rows --label batch_sise -o model", 1),
    ]
    assert not any("\x1b" in text for output in outputs for text in output)
    assert "the nearest is 'batch_size'" in outputs[-1].err
    texts = set(re.findall("<!-- (.*) -->", Path("effects.svg").read_text("utf-8")))
    assert {"batch_size", "$x$", r"$\frac$"} <= texts
    assert any(r"\x1b[2J" in text for text in texts)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("train rows -o new", "name the column to predict with --label; rows has 'click', "),
        ("train rows -o new --label clik", "rows has no column 'clik'; the nearest is 'click'"),
        ("train rows -o new --label price", "rows, line 2: the column 'price' .* --loss squared"),
        ("train rows -o new --label click --cross city", "--cross takes 2 to 4 columns"),
        ("train rows -o new --label click --column ad=word", "kind of 'ad' must be one of"),
        ("train rows -o new --hash-bits 9", "rows looks like a CSV.* --hash-bits is for svmlight"),
        ("train rows -o new --init model --one-based", "is for tables, and --one-based for svm"),
        ("train svm -o new --label 1", "svm is an svmlight file, not a table"),
        ("train long -o new --label click", "long, line 602: the row has 6 cells"),
        ("predict model word", "word, line 2: the column 'price' has 'free', .*--column price="),
        ("predict model narrow", "narrow has no column 'price'"),
        ("predict model rows --id user", "rows has no column 'user'"),
        ("predict model svm", "svm is an svmlight file, not a table"),
        ("evaluate model third", "third, line 602: the column 'click' has '2', which is not among"),
        ("export model -o new.txt", "table"),
    ],
)
def test_mistakes_get_one_line(adabatch, model, line, cause):
    write("svm", "1 1:1\n")
    write("narrow", "city,ad,days\nOslo,shoes,1\n")
    write("word", as_csv([row | {"price": "free"} for row in ROWS]))
    for name, row in ("long", "1,a,b,1,1,1"), ("third", "2,a,b,1,1"):
        write(name, as_csv() + row)
    assert re.fullmatch(f"adabatch: error: .*{cause}.*\n", adabatch(line, 1).err)
    assert not list(Path().glob("new*"))


def test_a_matrix_model_is_inspected_but_scores_no_table(adabatch, model):
    write("svm", "1 3:1\n-1 5:1\n" * 9)
    adabatch("train svm -o matrix")
    assert re.search(r"^5 +-", adabatch("inspect matrix").out, re.M)
    assert "rows looks like a CSV or TSV table" in adabatch("predict matrix rows", 1).err


@needs_mpi
def test_ranks_share_out_a_table(adabatch, model):
    job = mpiexec(2, "-m", "adabatch_mp", "train", "rows", "--mpi", *TRAIN.split())
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("read 600 rows") == job.stderr.count("on 2 MPI ranks") == 1
    margins = load_model("model").decision_function(ROWS)
    assert np.corrcoef(margins, model.decision_function(ROWS))[0, 1] > 0.98
