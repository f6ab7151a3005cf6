"""Scoring in blocks, and what is said of input that cannot be scored."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from adabatch_mp import train, train_table

RANDOM = np.random.default_rng(0)


@pytest.fixture(scope="module")
def wide():
    return replace(
        train(np.eye(20), np.arange(20), epochs=1),
        coef_=RANDOM.normal(size=(20, 2000)).T,
        intercept_=RANDOM.normal(size=2000),
        classes_=np.arange(2000) * 3,
    )


def test_many_classes_need_little_memory(wide):
    X = sp.identity(20, format="csr")[chosen := RANDOM.integers(0, 20, 20_000)]
    margins = wide.coef_.T + wide.intercept_
    tracemalloc.start()
    labels = wide.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # all the margins would take 320 MB
    assert_array_equal(labels, 3 * margins.argmax(1)[chosen])
    assert_array_equal(wide.decision_function(X[:2500]), margins[chosen[:2500]])
    assert_allclose(wide.predict_proba(X[:2500]), softmax(margins, axis=1)[chosen[:2500]])
    assert wide.predict_proba(X[:0]).shape == (0, 2000)


def test_a_fault_in_a_later_block_names_its_row(wide):
    X = sp.identity(20, format="csr")[np.zeros(3000, int)]
    X.data[2900] = np.nan
    with pytest.raises(ValueError, match="NaN in row 2900,"):
        wide.predict(X)
    X.indices[2800] = 77
    with pytest.raises(ValueError, match="index 77 in row 2800,"):
        wide.predict(X)


@pytest.mark.parametrize("text", ["my card has not arrived", ["and/or this"], "long " * 2000])
def test_a_text_given_as_a_path_says_what_to_pass(text):
    words = RANDOM.choice(["card", "late", "my", "fee"], (60, 3))
    table = {"n": np.arange(60) % 7, "body": list(map(" ".join, words)), "y": np.arange(60) % 2}
    model = train_table(table, "y", columns={"body": "text"})
    with pytest.raises(OSError, match=r"pass a row as \{'body': \.\.\., \.\.\.\}"):
        model.predict(text)
