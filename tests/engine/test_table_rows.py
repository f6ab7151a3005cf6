"""A table kept as levels stands for the same matrix as its entries, and trains the same model."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import load_model, train_table
from adabatch_mp._data.table_rows import TableRows
from adabatch_mp._engine.engine import balanced_cuts
from adabatch_mp._features.table import constraints
from adabatch_mp._features.table.parts import CUTS, Term, View
from adabatch_mp._features.table.scoring import map_table
from adabatch_mp._solvers.adaptive import choosing, plan
from adabatch_mp._training.tables import reader, rows

from ..cluster.test_table_planning import in_a_stream, in_rounds, on_partitions  # noqa: F401
from ..support import reference
from ..support.reference import weights_of
from ..support.tables import visits

TEAMS = [{"workers": 1}, {"workers": 3}, {"workers": 7, "start_method": "thread"}]


def random_terms(fields, seed):
    """Every sort of term, in any order: a model from a file may have them so."""
    rng = np.random.default_rng(seed)
    plain = [number for number, field in enumerate(fields) if not field.gives_bags]
    orders = {number: rng.integers(20, size=fields[number].n_levels) for number in plain}

    def view(number, valued):
        size, levels = int(rng.integers(1, 30)), fields[number].n_levels
        values = rng.normal(size=levels).astype("f") * (rng.random(levels) < 0.8)
        return View(
            number, size, rng.integers(size, size=levels, dtype="i4"), values if valued else None
        )

    def cut(number, count):
        groups = np.sort(rng.integers(20, size=count)).searchsorted(orders[number]).astype("i4")
        return View(number, count + 1, groups, name=CUTS)

    def some(count):
        return rng.choice(plain, count, replace=False).tolist()

    terms = [Term((View(n, field.n_levels),), 0.5) for n, field in enumerate(fields)]
    terms += [Term((view(n, rng.random() < 0.5),), 0.3) for n in rng.choice(plain, 9).tolist()]
    for count in 2, 2, 2, 3, 3:
        views = tuple(view(number, rng.random() < 0.3) for number in some(count))
        terms.append(Term(views, 0.4, buckets=int(rng.choice([0, 0, 37]))))
    for counts in [(1, 1), (2, 1, 3), (1,) * 6, (4, 4)] * 3:  # the last has too many questions
        terms.append(Term(tuple(map(cut, some(len(counts)), counts)), 0.2))
    # These say that they cut an order, and do not.
    terms.append(Term((view(plain[0], False)._replace(name=CUTS), cut(plain[1], 1))))
    terms += [
        Term((cut(plain[0], 1), View(n, f.n_levels)), buckets=50)
        for n, f in enumerate(fields)
        if f.gives_bags
    ]
    if seed % 2:
        return tuple(terms[place] for place in rng.permutation(len(terms)))
    return tuple(sorted(terms, key=lambda term: (len(term.views), term.views[0].field)))


@pytest.fixture
def fit(monkeypatch):
    """Train with random terms, on levels or on entries."""
    select = reader.select
    monkeypatch.setattr(choosing, "_judged", lambda problem, settings, *_: settings)
    monkeypatch.setattr(constraints, "has_constraints", lambda *_: False)  # no part of the sweep

    def run(frame, label, packed, seed=0, train=train_table, **options):
        def random_selection(planner, names, targets, request):
            layout = select(planner, names, None, request).layout
            layout = replace(layout, terms=random_terms(layout.fields, seed))
            return reader.Selection(replace(layout, double=options.get("loss") == "huber"))

        monkeypatch.setattr(reader, "select", random_selection)
        monkeypatch.setattr(rows, "PACKED_BATCH", 1 if packed else np.inf)
        return train(frame, label, **{"epochs": 2} | options)

    return run


def table(n, text=True):
    """Its levels take one, two and four bytes."""
    frame = visits(n).drop(columns=["id"] if text else ["id", "note"])
    return frame.assign(user=[f"u{number % (n // 2)}" for number in range(n)])


def matrix_of(model, frame):
    own = model._encoder.encode(frame).X.copy()
    shape = len(own), own.n_features
    return sp.csr_matrix((own.values, own.indices, np.append(0, own.spans[:, 1])), shape)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("outputs", [1, 3, 8, 9])
def test_margins_sizes_and_held_features(fit, seed, outputs):
    frame = table(700, text=seed < 3)
    encoder = fit(frame[:50], "bought", True, seed)._encoder
    fields = tuple(
        f._replace(buckets=2 ** (6 + 4 * (seed % 4))) if f.reading == "categories" else f
        for f in encoder.layout.fields
    )
    layout = replace(encoder.layout, fields=fields, terms=random_terms(fields, seed))
    parts = list(map_table(replace(encoder, layout=layout), frame[:7], lambda p, _: p))
    with pytest.warns(UserWarning, match="do not look like"):
        parts += map_table(
            replace(encoder, layout=layout), frame.assign(age=-frame.age), lambda p, _: p
        )
    (entries, norms), (packed, own_norms) = layout.write(parts), layout.pack(parts)
    assert isinstance(packed, TableRows)
    weights = np.random.default_rng(0).normal(size=(entries.n_features, outputs)).astype("f")
    np.testing.assert_allclose(packed.margins(weights), entries.margins(weights), atol=2e-5)
    np.testing.assert_array_equal(packed.measure(own_norms, 2), np.diff(entries.spans)[:, 0])
    np.testing.assert_allclose(own_norms, norms, rtol=1e-6)
    assert packed.fingerprint(slice(3, 650), 0) == entries.fingerprint(slice(3, 650), 0)
    assert set(entries.copy().indices) <= set(packed.held_features())
    for owners in 2, 5, 60:
        cuts = balanced_cuts(packed, packed.n_features, owners, 256)
        assert (np.diff(cuts) >= 0).all()
        for start, term in zip(layout.starts, layout.terms, strict=False):
            if not any(layout.fields[view.field].gives_bags for view in term.views):
                assert not ((start < cuts) & (cuts < start + term.size)).any()


@pytest.mark.parametrize("team", TEAMS, ids=["alone", "processes", "threads"])
@pytest.mark.parametrize(
    ("label", "loss"), [("bought", "logistic"), ("city", "logistic"), ("shop", "huber")]
)
def test_the_sweep_follows_the_reference(fit, label, loss, team):
    frame = table(200, text=label != "city")
    model = fit(frame, label, True, loss=loss, batch_size=4, **team)
    X = matrix_of(model, frame).toarray().astype(float)
    expected = reference.fit_adaptive(X, frame[label].to_numpy(), model.options)
    assert np.abs(expected.weights[:-1]).max() > 0.01
    tolerance = 1e-6 if loss == "huber" else 2e-4  # which trains in float64
    np.testing.assert_allclose(weights_of(model), expected.weights, rtol=0, atol=tolerance)


@pytest.mark.parametrize("team", TEAMS, ids=["alone", "processes", "threads"])
@pytest.mark.parametrize(("label", "seed"), [("bought", 0), ("bought", 1), ("shop", 2)])
def test_large_weighted_batches_give_the_model_of_the_entries(fit, monkeypatch, label, seed, team):
    monkeypatch.setattr(plan, "FEWEST_NOISY_BATCHES", 2)
    frame = table(2500, text=not seed)
    options = {"seed": seed, "batch_size": 600, "weight": np.arange(2500) % 3}
    expected = fit(frame, label, False, workers=1, **options)
    model = fit(frame, label, True, **options, **team)
    np.testing.assert_allclose(weights_of(model), weights_of(expected), rtol=0, atol=2e-4)


@pytest.mark.parametrize("train", [in_a_stream, on_partitions])
def test_streams_and_partitions_give_the_model_of_the_entries(fit, train, in_rounds):  # noqa: F811
    frame = table(3000)
    packed, expected = (fit(frame, "bought", each, train=train) for each in (True, False))
    np.testing.assert_allclose(
        packed.decision_function(frame), expected.decision_function(frame), atol=0.02
    )


def test_a_checkpoint_resumes_and_knows_its_levels(fit, tmp_path):
    frame, path = table(600), tmp_path / "checkpoint"
    whole = fit(frame, "bought", True, epochs=4)
    fit(frame, "bought", True, epochs=4, checkpoint=path, callback=lambda _: True)
    with pytest.raises(ValueError, match="checkpoint"):
        fit(frame.assign(age=frame.age[::-1].to_numpy()), "bought", True, epochs=4, checkpoint=path)
    fit(frame, "bought", True, epochs=4, checkpoint=path).save(tmp_path / "model")
    np.testing.assert_array_equal(load_model(tmp_path / "model").coef_, whole.coef_)


@pytest.mark.parametrize(("noise", "batch_size"), [(2.0, 256), (0.3, 32)])
def test_only_a_noisy_table_gets_large_batches(noise, batch_size):
    frame = visits(30_000)[["city", "age"]].dropna()
    y = frame.age / 12 + np.random.default_rng(0).normal(0, noise, len(frame))
    assert train_table(frame, y.to_numpy(), loss="squared").options["batch_size"] == batch_size


@pytest.mark.parametrize(("label", "seed"), [("bought", 0), ("bought", 1), ("city", 2)])
def test_a_dict_gets_the_bits_of_its_row_in_a_table(fit, label, seed):
    frame = table(300)
    model = fit(frame, label, True, seed)
    alone = [model.decision_function(row)[0] for row in frame[:40].to_dict("records")]
    np.testing.assert_array_equal(alone, model.decision_function(frame)[:40])
