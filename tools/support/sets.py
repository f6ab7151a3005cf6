"""A set is named in one of these ways:

FILE                     svmlight. NAME.train.svm is tested on NAME.test.svm; others split 80/20
generated:SHAPE[:SCALE]  SHAPE is spam, news20, url, or clicks (a million rows of 40 ones)
NAME                     load(NAME) of tasks.py, in the folder that $ADABATCH_DATA names
tfidf:NAME, counts:NAME  the text column of load(NAME) of tables.py there: words and word pairs
raw:NAME                 such a table's numbers as they are, and its other columns one-hot
crossed:NAME             its columns one-hot, numbers in bins, with all pairs of them
encoded:NAME             its columns as `TableEncoder` gives them
"""

import itertools
import os
import runpy
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, hstack, vstack

from adabatch_mp import datasets, load_svmlight
from adabatch_mp._readers.columns import column_map_of
from tools.support.data import Data, row_view

TRAINING_SHARE = 0.8
TEXT_SETS = ("news20", "spam", "imdb")
REGRESSIONS = ("imdb-stars", "abalone")  # of tasks.py, whose labels may be whole numbers
CLICK_ROWS, CLICK_FEATURES, CLICK_ENTRIES = 1_000_000, 2**20, 40
BINS = 16


def load(source: str) -> Data:
    kind, _, rest = source.partition(":")
    if Path(source).is_file():
        data = from_file(Path(source))
    elif kind == "generated":
        data = split(source.replace(":", "-"), *generate(*rest.split(":")))
    elif kind in TABLE_ENCODINGS:
        data = from_table(kind, rest)
    else:
        X, y, X_test, y_test = load_with("tasks.py", source)
        labels = np.concatenate([y, y_test])
        labels = labels.astype(float) if source in REGRESSIONS else encode(labels)
        data = Data(source, X, labels[: len(y)], X_test, labels[len(y) :])
    print(data, flush=True)
    return data


def load_with(script: str, name: str, function: str = "load") -> Any:
    if "ADABATCH_DATA" not in os.environ:
        raise SystemExit(f"{name} is not a file, and $ADABATCH_DATA is not set.\n{__doc__}")
    return runpy.run_path(str(Path(os.environ["ADABATCH_DATA"], script)))[function](name)


def generate(shape: str, scale: str = "1") -> tuple[csr_matrix, np.ndarray]:
    if shape != "clicks":
        return datasets.make_paper_shape(shape, scale=float(scale))
    rows = round(CLICK_ROWS * float(scale))
    X, y = datasets.make_sparse_classification(
        rows, CLICK_FEATURES, CLICK_ENTRIES, positive_share=0.2, noise=0.5
    )
    X.data[:] = 1
    return X, y


def from_file(path: Path) -> Data:
    name = path.stem.removesuffix(".svm").removesuffix(".train")
    test_path = path.with_name(path.name.replace(".train.", ".test."))
    X, y = load_svmlight(path, dtype=np.float32)
    if test_path == path or not test_path.exists():
        order = np.random.default_rng(0).permutation(len(y))
        return split(name, X[order], encode(y))
    zero_based = column_map_of(X).index_base == 0
    X_test, y_test = load_svmlight(test_path, dtype=np.float32, zero_based=zero_based)
    width = max(X.shape[1], X_test.shape[1])
    y, y_test = np.split(encode(np.concatenate([y, y_test])), [len(y)])
    return Data(name, row_view(X, width=width), y, row_view(X_test, width=width), y_test)


def from_table(kind: str, name: str) -> Data:
    task = load_with("tables.py", name)
    X = csr_matrix(TABLE_ENCODINGS[kind](task), dtype=np.float32)
    X.sum_duplicates()
    y = encode(np.concatenate([task.train[task.label], task.test[task.label]]))
    n = len(task.train)
    return Data(f"{kind}-{name}", X[:n], y[:n], X[n:], y[n:])


def words(task: Any, tfidf: bool) -> csr_matrix:
    from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

    vectorizer = (TfidfVectorizer if tfidf else CountVectorizer)(ngram_range=(1, 2))
    learned = vectorizer.fit_transform(task.train[task.text])
    return vstack([learned, vectorizer.transform(task.test[task.text])])


def columns_of(task: Any) -> tuple[list[Any], list[Any]]:
    """The columns of amounts and the others, with the test rows last."""
    import pandas as pd

    frame = pd.concat([task.train, task.test]).drop(columns=task.label)
    amounts = [n for n in frame if frame[n].dtype.kind in "iuf" and n not in task.codes]
    return [frame[n] for n in amounts], [frame[n] for n in frame if n not in amounts]


def one_hot(codes: np.ndarray) -> csr_matrix:
    _, levels = np.unique(codes, return_inverse=True)
    return csr_matrix((np.ones(len(codes), np.float32), levels, np.arange(len(codes) + 1)))


def raw(task: Any) -> csr_matrix:
    amounts, others = columns_of(task)
    blocks = [csr_matrix(column.fillna(0).to_numpy(float)[:, None]) for column in amounts]
    return hstack(blocks + [one_hot(column.factorize()[0]) for column in others], "csr")


def crossed(task: Any) -> csr_matrix:
    amounts, others = columns_of(task)
    binned = [column.rank(pct=True) * BINS // 1 for column in amounts]
    codes = [column.factorize()[0].astype(np.int64) + 1 for column in binned + others]
    pairs = [a * (b.max() + 1) + b for a, b in itertools.combinations(codes, 2)]
    return hstack([one_hot(column) for column in codes + pairs], "csr")


def encoded(task: Any) -> csr_matrix:
    from adabatch_mp.sklearn import TableEncoder

    encoder, (train, test) = (
        TableEncoder(),
        (t.drop(columns=task.label) for t in (task.train, task.test)),
    )
    return vstack([encoder.fit_transform(train, task.train[task.label]), encoder.transform(test)])


TABLE_ENCODINGS = {
    "encoded": encoded,
    "tfidf": lambda task: words(task, tfidf=True),
    "counts": lambda task: words(task, tfidf=False),
    "raw": raw,
    "crossed": crossed,
}


def encode(labels: np.ndarray) -> np.ndarray:
    classes, codes = np.unique(labels, return_inverse=True)
    return 2 * codes - 1 if len(classes) == 2 else codes


def split(name: str, X: csr_matrix, y: np.ndarray) -> Data:
    n = int(TRAINING_SHARE * len(y))
    return Data(name, row_view(X, 0, n), y[:n], row_view(X, n), y[n:])
