"""train_table on a DataFrame, against LightGBM, a scikit-learn pipeline and fastText.

We are told only the label, the loss and `time`. The peers are also told which columns are
categories, and their data is prepared before the clock starts, except that the text pipeline is
timed whole. LightGBM and fastText have their defaults; fastText also runs with word pairs. The
pipeline's penalty is tuned on the test set, and the reference is the best of the peers. Their
losses are taken from table_references.json in $ADABATCH_DATA, which may add CatBoost's, if that has
the table.
"""

import json
import os
import tempfile
import timeit
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.preprocessing import OneHotEncoder

from adabatch_mp import train_table
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support import tables
from tools.support.report import Report
from tools.support.tables import QUANTILE, Table, load_table
from tools.support.timing import median_seconds

KNOWN = Path(os.environ.get("ADABATCH_DATA", ""), "table_references.json")
REFERENCES = json.loads(KNOWN.read_text()) if KNOWN.exists() else {}
# Each peer gives the call that is timed, and one that makes predictions from its result.
Contender = tuple[Callable[[], Any], Callable[[Any], np.ndarray]]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", default=[*REFERENCES, *tables.OWN], help="default: all")
    parser.add_argument("--untimed", action="store_true", help="compare only the losses")
    parser.add_argument("--text-peers", action="store_true", help="time the pipeline and fastText")
    parser.add_argument("--catboost", action="store_true", help="time it too, once")
    parser.add_argument("--one-worker", action="store_true", help="time workers=1 too")
    parser.epilog = tables.__doc__


def run(args: Namespace, report: Report) -> None:
    for name in args.names:
        table = load_table(name)
        losses = dict(REFERENCES.get(name, {}))
        times_text = table.text and args.text_peers and not args.untimed
        if times_text or not losses:
            strength, loss = tuned_pipeline(table, args.out / "searches" / f"table-{name}.json")
            losses.setdefault("linear", loss)
        with tempfile.TemporaryDirectory() as folder:
            contenders = {"ours": ours(table)}
            if table.text is None:
                contenders["lightgbm"] = lightgbm(table)
            elif times_text:
                contenders["pipeline"] = pipeline(table, strength)
                contenders["fastText"] = fasttext(table, Path(folder))
                contenders["fastText with pairs"] = fasttext(table, Path(folder), wordNgrams=2)
            models = {peer: fit() for peer, (fit, _) in contenders.items()}
            losses = {p: table.test_loss(contenders[p][1](m)) for p, m in models.items()} | losses
            report.add(set=name, rows=len(table.train) + len(table.test), test_loss=losses)
            reference = min(loss for peer, loss in losses.items() if peer != "ours")
            report.add(
                set=name, comparison="reference over our loss", ratio=reference / losses["ours"]
            )
            if not args.untimed:
                calls = {peer: fit for peer, (fit, _) in contenders.items()}
                if args.one_worker:
                    calls["one worker"] = partial(calls["ours"], workers=1)
                seconds = median_seconds(calls, args)
                if args.catboost and table.text is None:
                    seconds["catboost"] = timeit.timeit(catboost(table), number=1)
                report.add(
                    set=name, seconds=seconds, dict_microseconds=one_row(models["ours"], table)
                )
                for peer in list(seconds)[1:]:
                    ratio = seconds[peer] / seconds["ours"]
                    report.add(set=name, comparison=f"speed against {peer}", ratio=ratio)


def ours(table: Table) -> Contender:
    options = {"quantile": QUANTILE} if table.loss == "quantile" else {}
    fit = partial(train_table, table.train, table.label, loss=table.loss, exposure=table.exposure)
    return partial(fit, time=table.time, progress=False, **options), lambda model: predictions(
        model, table, table.test
    )


def predictions(model: Any, table: Table, X: Any) -> np.ndarray:
    return model.predict_proba(X) if table.loss == "logistic" else model.predict(X)


def one_row(model: Any, table: Table) -> float:
    rows = table.test[:200].drop(columns=table.label).to_dict("records")
    seconds = timeit.repeat(lambda: [predictions(model, table, row) for row in rows], number=1)
    return 1e6 * float(np.median(seconds)) / len(rows)


def labels_and_weights(table: Table) -> dict[str, Any]:
    """A rate, weighted by its exposure, is the same Poisson model as a count with an offset."""
    y = table.train[table.label].to_numpy()
    if table.exposure is None:
        return {"y": y}
    exposure = table.train[table.exposure].to_numpy()
    return {"y": y / exposure, "sample_weight": exposure}


def exposed(table: Table, predicted: np.ndarray) -> np.ndarray:
    return (
        predicted if table.exposure is None else predicted * table.test[table.exposure].to_numpy()
    )


def typed_columns(table: Table) -> pd.DataFrame:
    """The training rows and then the test rows, as categories and numbers. A date is in parts."""
    frame = pd.concat([table.train, table.test], ignore_index=True)[table.features]
    for name, column in list(frame.items()):
        if column.dtype.kind == "M":
            frame[f"{name}_hour"], frame[f"{name}_weekday"] = column.dt.hour, column.dt.weekday
            frame[f"{name}_day"] = column.dt.floor("D").astype("int64").astype("category")
            frame[name] = (column - column.min()).dt.total_seconds()
        elif name in table.codes or column.dtype.kind not in "biuf":
            frame[name] = column.astype("category")
    return frame


def lightgbm(table: Table) -> Contender:
    from lightgbm import LGBMClassifier, LGBMRegressor

    frame, n = typed_columns(table), len(table.train)
    settings = {"verbose": -1, "n_jobs": usable_cpu_count()}
    if table.loss != "logistic":
        objective = "l2" if table.loss == "squared" else table.loss
        settings |= {"objective": objective, "alpha": QUANTILE}
    kind, data = (
        LGBMClassifier if table.loss == "logistic" else LGBMRegressor,
        labels_and_weights(table),
    )
    return (
        lambda: kind(**settings).fit(frame[:n], **data),
        lambda model: exposed(table, predictions(model, table, frame[n:])),
    )


def catboost(table: Table) -> Callable[[], Any]:
    from catboost import CatBoost

    frame = typed_columns(table)[: len(table.train)].copy()
    categories = list(frame.select_dtypes("category"))
    for name in categories:
        frame[name] = frame[name].cat.codes
    two = table.train[table.label].nunique() == 2
    losses = {"squared": "RMSE", "poisson": "Poisson", "quantile": f"Quantile:alpha={QUANTILE}"}
    loss = losses.get(table.loss, "Logloss" if two else "MultiClass")
    model = CatBoost({"loss_function": loss, "verbose": 0, "allow_writing_files": False})
    return partial(model.fit, frame, cat_features=categories, **labels_and_weights(table))


def pipeline(table: Table, strength: float) -> Contender:
    """One-hot categories; 32 quantile bins and the rank of a number; TF-IDF of words and pairs."""
    n, data = len(table.train), labels_and_weights(table)
    two = len(np.unique(data["y"])) == 2
    rarest = 1 if two else 2  # with many classes, words that occur once would take very long

    def estimator() -> Any:
        if table.loss == "logistic":
            return LogisticRegression(
                C=1 / strength, solver="liblinear" if two else "lbfgs", max_iter=300
            )
        return Ridge(strength) if table.loss == "squared" else PoissonRegressor(alpha=strength / n)

    if table.text:

        def fit() -> tuple[Any, Any]:
            words = TfidfVectorizer(token_pattern=r"\w+|\S", ngram_range=(1, 2), min_df=rarest)
            return words, estimator().fit(words.fit_transform(table.train[table.text]), **data)

        return fit, lambda parts: parts[1].predict_proba(parts[0].transform(table.test[table.text]))
    blocks = []
    for _, column in typed_columns(table).items():
        if column.dtype == "category":
            levels = column.cat.codes
        else:
            ranks = column.rank(pct=True)
            levels = np.ceil(32 * ranks).fillna(0)
            blocks.append(sp.csr_matrix(ranks.fillna(0.5).to_frame()))
        blocks.append(OneHotEncoder().fit_transform(levels.to_frame()))
    X = sp.hstack(blocks, "csr")
    return (
        lambda: estimator().fit(X[:n], **data),
        lambda model: exposed(table, predictions(model, table, X[n:])),
    )


def tuned_pipeline(table: Table, cache: Path) -> tuple[float, float]:
    """The best penalty and its test loss. scikit-learn's quantile solver does not scale."""
    if table.loss == "quantile":
        return 0, np.inf
    if not cache.exists():
        losses: dict[int, float] = {}
        best = 0
        while untried := [p for p in (best, best - 1, best + 1) if p not in losses and abs(p) < 7]:
            fit, predict = pipeline(table, 3.0 ** untried[0])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of slow convergence under a weak penalty
                losses[untried[0]] = table.test_loss(predict(fit()))
            best = min(losses, key=losses.__getitem__)
        cache.parent.mkdir(exist_ok=True)
        cache.write_text(json.dumps([3.0**best, losses[best]]))
    return tuple(json.loads(cache.read_text()))


def fasttext(table: Table, folder: Path, **settings: Any) -> Contender:
    from fasttext import train_supervised

    def spaced(frame: pd.DataFrame) -> pd.Series:
        """As its tutorial prepares text."""
        text = frame[table.text].str.lower().str.replace(r"([.!?,'/()])", r" \1 ", regex=True)
        return text.str.replace(r"\s+", " ", regex=True)

    classes, numbers = np.unique(table.train[table.label].to_numpy(), return_inverse=True)
    lines = (f"__label__{n} {text}\n" for n, text in zip(numbers, spaced(table.train), strict=True))
    (folder / "train.txt").write_text("".join(lines), "utf-8")

    def predict(model: Any) -> np.ndarray:
        chances = np.zeros((len(table.test), len(classes)))
        # Given many lines, `model.predict` of fastText 0.9.2 repeats each line's top probability.
        for row, text in zip(chances, spaced(table.test), strict=True):
            for chance, name in model.f.predict(f"{text}\n", -1, 0.0, "strict"):
                row[int(name.removeprefix("__label__"))] = chance
        return chances

    fit = partial(train_supervised, str(folder / "train.txt"), thread=usable_cpu_count(), verbose=0)
    return partial(fit, **settings), predict
