"""The parsers of numbers, dates and words on mutated cells. `make test-sanitize` runs these too."""

import random

import numpy as np
import pytest

from adabatch_mp import train_table

from ..support.table_scorer import Scorer

SEEDS = {
    "number": ["1,234.5", "12%", "$5", "(5)", "-1e3", "€ 7.25", "true", "0.5", "17", "EUR 12"],
    "number of seconds": ["14:30:05", "2:30 pm", "-1 days +02:00:00.5", "P1DT2H3M4.5S"],
    "date:%d%b%y %I%p": ["13APR24 9AM", "01jan69 12pm", "2024-04-13", "1713000000000"],
    "date of today": ["Sat, 13th Apr 2024 09:30 EST", "13APR2024:09:30", "20240413", "Apr 2024"],
    "date": ["2024-04-13T09:30:05.25+02:00", "13/04/2024 9:30 PM", "13 Apr 24", "2023-01-02"],
    "text": ["Don’t stop ÉTÉ", "今日は 🙂 a-b", "ΟΔΟΣ ＡＢＣ１ " + "x" * 119, "สวัสดี 3.5!"],
}
FRAGMENTS = [*"0129.,:/-+eETZ%$() \t\0é€東🙂\u0301\u200d", "9" * 25, "Sep", "am", ""]


def mutated(cell, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randint(0, len(cell))
        cell = cell[:at] + rng.choice(FRAGMENTS) + cell[at + rng.choice([0, 0, 1, 99]) :]
    return cell


def margin_or_refusal(model, data):
    try:
        return model.decision_function(data).item()
    except ValueError as error:
        return "refused" if "cell" in str(error) else error


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", SEEDS)
def test_a_dict_and_a_table_agree_on_any_cell(kind, tmp_path):
    rng, seeds = random.Random(0), SEEDS[kind]
    table = {"cell": seeds * 30, "y": list(range(len(seeds))) * 30}
    model = train_table(
        table, "y", loss="squared", columns={"cell": kind.split(" of ")[0]}, epochs=2
    )
    model.save(tmp_path / "model")
    scorer, scored = Scorer(tmp_path / "model"), 0
    for cell in (mutated(rng.choice(seeds), rng) for _ in range(700)):
        alone, in_table = (margin_or_refusal(model, {"cell": each}) for each in (cell, [cell]))
        if "refused" in (alone, in_table):
            assert alone == in_table, repr(cell)
            continue
        scored += 1
        assert np.isfinite(alone)
        assert alone == pytest.approx(in_table, abs=1e-5), repr(cell)
        if kind == "text":
            assert alone == pytest.approx(scorer.margins({"cell": cell}).item(), abs=1e-5), cell
    assert scored > 25
