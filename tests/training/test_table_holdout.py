"""What held-out rows choose for a table, and the rows that would fool a choice made otherwise."""

import numpy as np
import pytest

from adabatch_mp import train, train_table
from adabatch_mp._data.splits import splits_of
from adabatch_mp._kernels import encoding

from ..support.tables import pd


def chance_of(margins):
    return 1 / (1 + np.exp(-margins))


def noisy(rows, seed=0, columns=8):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(y=rng.random(rows) < chance_of(frame.x0 - 1))


def log_loss(model, frame, weights=None):
    margins = model.decision_function(frame)
    return np.average(np.logaddexp(0, np.where(frame.y, -margins, margins)), weights=weights)


@pytest.mark.parametrize("majority_times", [1, 2, 3])
def test_copies_give_the_model_of_weights(majority_times):
    frame, test = noisy(500), noisy(2000, seed=1)
    times = np.where(frame.y, 3, majority_times)
    copied = train_table(frame.loc[frame.index.repeat(times)], "y")
    weighted = train_table(frame, "y", weight=times)
    np.testing.assert_allclose(*(m.decision_function(test) for m in (copied, weighted)), atol=1e-3)


def test_rows_that_repeat_by_chance_all_count():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.choice(["a", "b"], (2000, 3))).add_prefix("x")
    frame["y"] = (frame.x0 == frame.x1) ^ (rng.random(2000) < 0.1)
    model = train_table(frame, "y")
    assert model.history[0]["rows"] == 2000
    assert log_loss(model, frame) < 0.34  # the entropy of one in ten is 0.325


def test_columns_of_noise_give_the_constant():
    frame = noisy(5000, columns=150).assign(y=np.random.default_rng(1).random(5000) < 0.3)
    assert log_loss(train_table(frame[:600], "y"), frame[600:]) < 0.625  # the constant has 0.611


def test_thirty_rows_are_never_far_worse_than_the_constant():
    test, excess = noisy(3000, seed=99, columns=5), []
    for seed in range(12):
        frame = noisy(30, seed, columns=5)
        share = (frame.y.sum() + 0.5) / 31
        constant = -np.log(np.where(test.y, share, 1 - share)).mean()
        excess.append(log_loss(train_table(frame, "y"), test) / constant)
    assert np.median(excess) < 1
    assert max(excess) < 1.15


def test_grown_crosses_find_what_no_pair_of_columns_shows_alone():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((5000, 6))).add_prefix("x")
    truth = np.sin(6 * frame.x0 * frame.x1) * (frame.x2 > 0.5) + frame.x3 * frame.x4
    frame["y"] = truth + rng.normal(0, 0.1, 5000)
    errors = {}
    for crosses in "auto", "pairs", None:
        model = train_table(frame[:4000], "y", loss="squared", crosses=crosses)
        errors[crosses] = np.var(model.predict(frame[4000:]) - truth[4000:])
    assert errors["auto"] < 0.1 * errors[None]
    assert errors["auto"] < 0.5 * errors["pairs"] < 0.5 * errors[None]


def test_pairs_of_ids_are_learnt_where_they_repeat():
    rng = np.random.default_rng(0)
    pairs, effects = rng.integers(1500, size=(4000, 2)), rng.normal(0, 2, 4000)
    drawn = rng.integers(4000, size=30_000)
    frame = pd.DataFrame(pairs[drawn]).astype(str).radd("id").add_prefix("x")
    frame["y"] = effects[drawn] + rng.normal(size=30_000)
    model = train_table(frame[:25_000], "y", loss="squared")
    assert np.var(model.predict(frame[25_000:]) - effects[drawn][25_000:]) < 0.3


def jumps_by_price(seed, effect_of_exact_price):
    rng = np.random.default_rng(seed)
    price = rng.integers(200, size=6000) + 0.25
    y = np.sin(price / 40) + effect_of_exact_price * (price == 99.25) + rng.normal(0, 0.5, 6000)
    model = train_table(pd.DataFrame({"price": price, "y": y}), "y", loss="squared")
    return np.abs(np.diff(model.predict({"price": np.arange(200) + 0.25})))


def test_a_number_is_smooth_unless_the_rows_show_otherwise():
    # The holdout's test is statistical, so now and then it admits fine bins by chance.
    assert sum(jumps_by_price(seed, 0)[3:-3].max() < 0.06 for seed in range(8)) >= 7
    assert jumps_by_price(0, 3)[98] > 2


def test_a_later_date_does_not_inherit_the_last_days_accident():
    rng = np.random.default_rng(0)
    days, accidents = rng.integers(200, size=8000), np.append(rng.normal(size=199), 4)
    dates = np.datetime64("2024-01-01") + np.append(days, [199, 230])
    frame = pd.DataFrame({"day": dates[:-2], "y": accidents[days] + rng.normal(0, 0.3, 8000)})
    last, later = train_table(frame, "y", loss="squared").predict({"day": dates[-2:]})
    assert last > 3
    assert abs(later) < last / 2


def test_a_text_of_noise_leaves_the_other_columns_room():
    rng, words = np.random.default_rng(0), np.char.add("w", np.arange(300).astype(str))
    frame = noisy(5000, columns=2)
    frame["note"] = [" ".join(rng.choice(words, 8)) for _ in range(5000)]
    with_text, without = (
        log_loss(train_table(frame[:2000], "y", columns={"note": kind}), frame[2000:])
        for kind in ("text", "ignore")
    )
    assert with_text < 1.02 * without


def test_splits_keep_groups_together_and_hold_out_the_latest():
    rng = np.random.default_rng(0)
    y, time, groups = rng.random(900), rng.integers(50, size=900) * 1.0, rng.integers(90, size=900)
    by_group = splits_of(y, None, groups, 10**6)
    assert sorted(np.concatenate([split.test for split in by_group])) == list(range(900))
    (by_time,), (by_both,) = (splits_of(y, time, own, 10**6) for own in (None, groups))
    for kept, test, *_ in *by_group, by_both:
        assert not set(groups[kept]) & set(groups[test])
    for kept, test, *_ in by_time, by_both:
        assert time[kept].max() < time[test].min()
    assert len(by_time.test) == pytest.approx(180, abs=20)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_tree_takes_the_splits_that_enumeration_finds(outputs):
    rng = np.random.default_rng(0)
    bins, rows = rng.integers(9, size=(4, 400), dtype=np.uint8), np.arange(100, 300)
    both = np.stack([rng.normal(size=(200, outputs)), rng.random((200, outputs))], 2).astype("f")
    leaves, expected = np.zeros(200, int), []

    def score(split):
        cells = 2 * leaves + (bins[split[0], rows] > split[1])
        sums = [both[cells == cell].sum(axis=0, dtype=float) for cell in np.unique(cells)]
        return sum((each[:, 0] ** 2 / (each[:, 1] + 2)).sum() for each in sums)

    for _ in range(3):
        expected.append(max(np.ndindex(4, 8), key=score))
        leaves = 2 * leaves + (bins[expected[-1][0], rows] > expected[-1][1])
    slopes, curvatures = np.pad(both, ((100, 100), (0, 0), (0, 0))).T.copy()
    booster = encoding.Booster(bins, 200, 6, 0.5, np.inf, 2 / both[..., 1].mean())
    tried, mixtures = np.tile(np.arange(4), (1, 3, 1)), np.eye(outputs, dtype="f")[None]
    moves, splits = booster.grow(slopes, curvatures, rows[:1], np.array([3]), tried, mixtures)
    assert list(map(tuple, splits[0, :3].tolist())) == expected
    for own, move in zip(both.transpose(1, 2, 0), moves, strict=True):
        prior = 2 * own[1].mean() / both[..., 1].mean()
        steps = -np.bincount(leaves, own[0]) / (np.bincount(leaves, own[1]) + prior)
        np.testing.assert_allclose(move[rows], 0.5 * steps[leaves], rtol=1e-4, atol=1e-6)


ROWS = np.arange(1000)


def line():
    frame = noisy(1000, columns=2).drop(columns="y")
    return frame, 2 * frame.x0.to_numpy() + np.random.default_rng(1).normal(0, 0.5, 1000)


def slope_of(model, frame):
    return np.polyfit(frame.x0, model.decision_function(frame), 1)[0]


@pytest.mark.parametrize("fit", [train, train_table])
@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_a_wild_label_does_not_hide_the_signal_from_a_robust_loss(fit, loss):
    frame, y = line()
    y[3] = -999_999
    assert slope_of(fit(frame, y, loss=loss), frame) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("fit", [train, train_table])
def test_a_noisy_target_does_not_erase_another(fit):
    frame, y = line()
    both = np.c_[y, np.random.default_rng(2).normal(0, 30, 1000)]
    assert slope_of(fit(frame, both, loss="squared"), frame)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("shift", "said"),
    [(10 * (ROWS >= 800), {"time": ROWS}), (20 * (ROWS % 2), {"groups": ROWS % 2})],
)
def test_a_change_of_level_does_not_shrink_the_effects(shift, said):
    frame, y = line()
    model = train_table(frame, y + shift, loss="squared", **said)
    assert slope_of(model, frame) == pytest.approx(np.polyfit(frame.x0, y + shift, 1)[0], abs=0.3)


@pytest.mark.parametrize("name", ["time", "groups"])
def test_a_lopsided_holdout_gives_way_to_a_random_one(name):
    frame, y = line()
    with pytest.warns(UserWarning, match=f"{name} does not part the rows"):
        model = train_table(frame, y, loss="squared", **{name: (ROWS >= 998) * 1})
    assert slope_of(model, frame) == pytest.approx(2, abs=0.1)
