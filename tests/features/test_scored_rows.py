"""Rows that are scored mean what the training rows meant, though they are written otherwise."""

import io

import numpy as np
import pytest

from adabatch_mp import train_table

pytest.importorskip("pyarrow")


def fit(data, y, **options):
    return train_table(data, y, loss="squared", workers=1, **options)


def file_of(cells):
    return io.BytesIO(("x;z\n" + "".join(f"{cell};a\n" for cell in cells)).encode())


@pytest.mark.parametrize("x", [np.linspace(0.5, 3000, 300), np.arange(300) * 3])
def test_dots_part_thousands_as_they_would_in_training(x):
    model = fit({"x": x}, x)
    expected = model.predict({"x": [1234, 987, 2500, 45]})
    assert model.predict(file_of(["1.234", "987", "2.500", "45"])) == pytest.approx(expected)
    expected = model.predict({"x": [1.234, 987, 2.5, 45]})
    assert model.predict(file_of(["1.234", "987", "2.5", "45"])) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="two ways, as in '1.234'"):
        model.predict(file_of(["1.234", "987"]))


@pytest.mark.parametrize("space", " \u00a0\u202f")
def test_a_no_break_space_is_a_space(space):
    model = fit({"city": ["New York", "Oslo", "New\u00a0York", "Oslo"] * 20}, [1, 0] * 40)
    city = f"NEW{space}YORK"
    assert model.predict({"city": city}) == model.predict({"city": [city]}) > 0.9


@pytest.fixture(scope="module")
def tagged():
    rows = [{"n": 1, "tags": ["Red", "big"]}, {"n": 1, "tags": ["blue"]}] * 20
    return fit(rows + [row | {"note": "x"} for row in rows], [1, 0] * 20 + [1.5, 0.5] * 20)


@pytest.mark.parametrize("tags", ["Red", "RED", ["red"], {"RED": 1}])
@pytest.mark.parametrize("count", [1, 9, 99])
def test_ways_to_write_a_list_and_an_absent_optional_key(tagged, tags, count):
    expected = tagged.predict({"n": 1, "tags": ["Red"], "note": None}).item()
    assert expected != tagged.predict({"n": 1, "tags": ["green"], "note": None})
    row = {"n": 1, "tags": tags}
    assert tagged.predict(row) == pytest.approx(expected)
    others = [row | {"note": "x"}] * count * (count > 9)
    assert tagged.predict([row] * count + others)[:count] == pytest.approx(expected)


def test_what_is_still_refused_or_found(tagged):
    with pytest.raises(ValueError, match="no column 'n'"):
        tagged.predict({"tags": ["Red"], "note": "x"})
    with pytest.raises(ValueError, match="cannot be read as a list"):
        tagged.predict({"n": 1, "tags": "['Red']"})
    row = {"n": 1, "tags": ["Red"]}
    assert tagged.predict(row | {"NOTE": "x"}) == pytest.approx(tagged.predict(row | {"note": "x"}))


def test_lists_of_mixed_forms_are_watched(tagged):
    with pytest.warns(UserWarning, match="'tags' is new in 100%"):
        tagged.predict([{"n": 1, "tags": tags, "note": "x"} for tags in (["a"], {"b": 1})] * 20)


def test_rows_of_vowpal_wabbit_are_watched():
    model = train_table(io.BytesIO(b"1 |a x:2 |b u\n-1 |a y\n" * 40), workers=1)
    rows = [{"a": {"x": 2}, "b": ["u"]}, {"a": ["y"]}] * 20
    expected = [model.decision_function(row).item() for row in rows]
    assert model.decision_function(rows) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="'a' is new in 100%"):
        model.predict([{"a": {"q": 2}}] * 40)
