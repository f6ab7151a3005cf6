"""Every mode in dense NumPy, from the formulas. It shares no arithmetic with the kernels.

Only what the mathematics leaves open comes from the package: the order of the rows, and the
intercept's first value and step.
"""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logsumexp, softmax, xlogy

from adabatch_mp import train
from adabatch_mp._data.problem import check_problem
from adabatch_mp._engine.plan import intercept_rate
from adabatch_mp._kernels import loops
from adabatch_mp._method.options import check_arguments

MODES = {
    "adabatch": ("plain", "count"),
    "wild_adabatch": ("plain", "expected count"),
    "hogwild": ("plain", "mean"),
    "wild_minibatch": ("plain", "mean"),
    "sgd": ("plain", "mean"),
    "minibatch": ("plain", "mean"),
    "preconditioned": ("plain", "expected count"),
    "inverse_frequency": ("plain", "inverse frequency"),
    "adagrad": ("plain", "adagrad"),
    "svrg": ("svrg", "mean"),
    "adabatch_svrg": ("svrg", "count"),
    "saga": ("saga", "mean"),
    "adabatch_saga": ("saga", "count"),
}
LOCK_FREE = ["wild_adabatch", "wild_minibatch", "hogwild"]
REPEATABLE = [mode for mode in MODES if mode not in LOCK_FREE]
VARIANCE_REDUCED = [mode for mode in MODES if MODES[mode][0] != "plain"]
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
REGRESSION = ["squared", "huber", "quantile", *POWERS]
LOSSES = ["logistic", "hinge", "squared_hinge", *REGRESSION]
SETTINGS = {"epochs": 3, "batch_size": 8, "step_size": 0.1, "workers": 1}


def row_order(n, seed, epoch):
    order = np.empty(n, np.int64)
    loops.fill_order(order, n, 0, seed, epoch)
    return order


def batches_of(n, B, seed, epoch, run_rows):
    """With `run_rows`, the first epoch's batches again, in shuffled runs of that many rows."""
    order = np.arange(n) if seed is None else row_order(n, seed, 0 if run_rows else epoch)
    batches = [order[first : first + B] for first in range(0, n, B)]
    if run_rows and epoch and seed is not None:
        length = -(-run_rows // B)
        whole = len(batches) // length
        runs = [*row_order(whole, seed, epoch), whole]
        batches = [rows for run in runs for rows in batches[run * length : (run + 1) * length]]
    return batches


def targets_of(y, loss):
    """Return a column of values or signs for each output, and the name of the loss on them."""
    y = np.asarray(y)
    if loss in REGRESSION:
        return y.reshape(len(y), -1).astype(float), loss
    if y.ndim == 2:
        return 2.0 * y - 1, loss
    signs = np.where(y[:, None] == np.unique(y), 1.0, -1.0)
    if signs.shape[1] == 2:
        return signs[:, 1:], loss
    return signs, "softmax" if loss == "logistic" else loss


def loss_and_slope(loss, z, y, delta=1.0, level=0.5):
    """Each row's loss, and its derivative in each margin."""
    if loss == "softmax":
        return logsumexp(z, axis=1) - z[y > 0], softmax(z, axis=1) - (y > 0)
    if loss == "poisson":
        return (xlogy(y, y) - y * z - y + np.exp(z)).sum(axis=1), np.exp(z) - y
    if loss == "gamma":
        return (z - np.log(y) + y * np.exp(-z) - 1).sum(axis=1), 1 - y * np.exp(-z)
    if loss == "tweedie":
        root = np.exp(z / 2)
        return (2 * y / root + 2 * root - 4 * np.sqrt(y)).sum(axis=1), root - y / root
    shortfall, clipped = np.maximum(0, 1 - y * z), np.clip(z - y, -delta, delta)
    value, slope = {
        "logistic": (np.logaddexp(0, -y * z), -y * expit(-y * z)),
        "hinge": (shortfall, -y * (shortfall > 0)),
        "squared_hinge": (shortfall**2, -2 * y * shortfall),
        "squared": ((z - y) ** 2 / 2, z - y),
        "huber": (clipped * (z - y - clipped / 2), clipped),
        "quantile": (
            np.maximum(level * (y - z), (1 - level) * (z - y)),
            (z > y) * (1 - level) - (z < y) * level,
        ),
    }[loss]
    return value.sum(axis=1), slope


def mean_loss(model, X, y, sample_weight=None):
    targets, loss = targets_of(y, model.options["loss"])
    z = X @ np.atleast_2d(model.coef_).T.astype(float) + model.intercept_
    losses, _ = loss_and_slope(
        loss, z, targets, *map(model.options.get, ["huber_delta", "quantile"])
    )
    return np.average(losses, weights=sample_weight)


def row_weights(y, sample_weight, class_weight):
    s = np.ones(len(y)) if sample_weight is None else np.array(sample_weight, float)
    if class_weight == "balanced":
        class_weight = {label: 1 / s[y == label].sum() for label in np.unique(y)}
    return s * [class_weight.get(label, 1) for label in y] if class_weight else s


def weights_of(model):
    """Shape (features + 1, outputs), the intercept last."""
    return np.vstack([np.atleast_2d(model.coef_).T, model.intercept_])


def fit(X, y, options, sample_weight=None, start=None, run_rows=None, exposure=None):
    """Return the weights, as `weights_of` does, and each epoch's loss, for a model's options."""
    o, _ = check_arguments(options)
    problem = check_problem(X, y, sample_weight, o, exposure=exposure)
    w = np.zeros((X.shape[1] + 1, problem.task.outputs))
    w[-1] = problem.best_intercept(o)
    w = w if start is None else start.astype(float)
    rate = np.append(np.ones(X.shape[1]), intercept_rate(problem, o))[:, None]

    s = row_weights(y, sample_weight, o.class_weight)
    targets, loss = targets_of(y, o.loss)
    X = np.column_stack([X, np.ones(len(X))])[s > 0]
    offsets = np.log(np.ones(len(s)) if exposure is None else exposure)[s > 0, None]
    targets, s = targets[s > 0], s[s > 0, None] / s[s > 0].mean()
    n, (estimate, rule) = len(X), MODES[o.mode]
    B = 1 if o.mode in ("sgd", "hogwild") else min(o.batch_size, n)
    p = np.maximum((X != 0).mean(axis=0), 1 / n)[:, None]  # a feature of no row never moves
    r = p.copy() if o.penalty_weighting == "frequency" else np.ones_like(p)
    r[-1] = 0

    def evaluate(rows):
        z = X[rows] @ w + offsets[rows]
        losses, slopes = loss_and_slope(loss, z, targets[rows], o.huber_delta, o.quantile)
        return losses @ s[rows, 0], slopes * s[rows]

    stored, squares, losses = np.zeros(targets.shape), np.zeros(w.shape), np.zeros(o.epochs)
    batches = -(-n // B)
    for epoch in range(o.epochs):
        if estimate == "svrg":
            stored = evaluate(np.arange(n))[1]
        seed = o.seed if o.shuffle else None
        for batch, rows in enumerate(batches_of(n, B, seed, epoch, run_rows)):
            done = (epoch * batches + batch) / (o.epochs * batches)
            step = rate * o.step_size * (1 - done if o.schedule == "linear" else 1)
            total, slopes = evaluate(rows)
            losses[epoch] += total / n
            # Lock-free workers cannot sum over a batch: each row takes its own proximal step.
            for part in np.arange(len(rows))[:, None] if o.mode in LOCK_FREE else [slice(None)]:
                x = X[rows[part]]
                c = (x != 0).sum(axis=0)[:, None]
                G = x.T @ (slopes[part] - stored[rows[part]]) + c / p * (X.T @ stored / n)
                squares += G**2
                a = factors(B, c, p, squares)[rule]
                w = proximal(w - step * a * G, step * a * c / p * r, o)
            if estimate == "saga":
                stored[rows] = slopes
    return SimpleNamespace(weights=w, losses=losses)


def check(X, y, *, matrix=None, tolerance=1e-9, sample_weight=None, init=None, **options):
    """Train, and hold the weights and each epoch's loss to `fit`."""
    options = SETTINGS | options
    run_rows, exposure = options.pop("run_rows", None), options.pop("exposure", None)
    if options["mode"] in ("sgd", "hogwild"):
        del options["batch_size"]
    if options["mode"] in LOCK_FREE:
        options["workers"] = 1
    matrix = sp.csr_matrix(X) if matrix is None else matrix
    model = train(matrix, y, sample_weight=sample_weight, init=init, exposure=exposure, **options)
    start = init and weights_of(init)
    expected = fit(X, y, model.options | options, sample_weight, start, run_rows, exposure)
    assert np.abs(expected.weights[:-1]).max() > 100 * tolerance
    close = {"rtol": 0, "atol": tolerance, "err_msg": str(options)}
    np.testing.assert_allclose(weights_of(model), expected.weights, **close)
    np.testing.assert_allclose([epoch["loss"] for epoch in model.history], expected.losses, **close)
    return model


def fit_adaptive(X, y, options, sample_weight=None, step_size=1.0):
    """mode="auto" from zero on unconditioned columns, as in docs/internals/defaults.rst."""
    o, _ = check_arguments(options)
    b = check_problem(X, y, sample_weight, o).best_intercept(o).astype(float)
    s = row_weights(y, sample_weight, o.class_weight)
    targets, loss = targets_of(y, o.loss)
    X, targets, s = X[s > 0], targets[s > 0], s[s > 0] / s[s > 0].mean()
    n, holds, penalised = len(X), X != 0, bool(o.l1 or o.l2)
    norm, length = np.sqrt(s @ (X**2).sum(axis=1) / n), holds.sum() / n
    move, slope = adaptive_units(loss, targets, b, o.huber_delta)
    gain = np.sqrt(length) / norm / slope
    rarity = n / np.maximum(holds.sum(axis=0), 1) if o.penalty_weighting == "uniform" else 1

    steady = penalised or o.epochs > 2
    scale, damping = (0.6, 50) if steady else (1, 0.1)
    scale_squares = damping_squares = 1
    dampings = []  # after each row that tuned it
    u, slack = np.zeros((2, X.shape[1], len(b)))
    A, allowance = np.zeros((2, X.shape[1]))
    intercept_squares, typical, losses = 0, 0, np.zeros(o.epochs)
    for epoch in range(o.epochs):
        cycle = epoch.bit_length()  # it begins with epoch 2**(cycle - 1)
        height = step_size * move / norm
        if epoch and not penalised:
            scale *= 0.8 if epoch == 2 ** (cycle - 1) else 1
            height *= (1.5 / 0.8) ** cycle * (0.5 if steady else 1)
        order = row_order(n, o.seed, epoch)
        size = min(o.batch_size, max(4, 2 ** int(np.log2((epoch + 1) * n)) // 512))
        batches = np.split(order, range(size, n, size))
        for number, rows in enumerate(batches):
            step, end = height, min(2**cycle, o.epochs)
            if epoch:
                step *= (end - epoch - number / len(batches)) / (end - 2 ** (cycle - 1))
            x = X[rows]
            z = x @ u
            value, d = loss_and_slope(loss, scale * z + b, targets[rows], o.huber_delta, o.quantile)
            losses[epoch] += value @ s[rows] / n
            d = d * s[rows, None]
            size = np.abs(d).max(axis=1)
            presence = np.ones(len(rows))
            if typical and not penalised:
                presence = np.clip(size / (0.02 * typical) - 1, 0, 1)
            typical = size.mean()

            c = presence @ holds[rows]
            held, c = c > 0, np.maximum(c, 1)
            G = gain * x.T @ (presence[:, None] * d)
            agreement = ((G * u).sum(axis=1) / (damping + c**2 * A)).sum() * norm / move
            A += (G**2).sum(axis=1) / c**2
            step *= np.sqrt(1 + max(damping, np.mean(dampings or 0)))
            rate = held * step / np.sqrt(damping + c**2 * A)
            u = u - rate[:, None] * G
            share = rate * c * gain * rarity
            allowance += share * o.l1
            free = u + slack
            kept = np.clip(free, -allowance[:, None], allowance[:, None])
            slack = np.where(held[:, None], kept, slack)
            shrunk = (free - kept) / (1 + share * o.l2 * scale)[:, None]
            u = np.where(held[:, None], shrunk, u)
            if o.fit_intercept:
                g = d.sum(axis=0) / slope
                intercept_squares += g @ g / len(rows) ** 2
                step *= scale * norm * length**-0.5
                b = b - step * g / np.sqrt(damping + len(rows) ** 2 * intercept_squares)

            if not epoch and not penalised:
                by_row = (d * z).sum(axis=1) / slope / move
                scale_squares += by_row @ by_row
                scale *= np.exp(-0.2 * by_row.sum() / np.sqrt(scale_squares))
                scale = np.clip(scale, 0.02, 16)
                if not steady:
                    pull = agreement * np.sqrt(damping * (1 + damping))
                    damping_squares += pull**2
                    damping *= np.exp(1.5 * pull / np.sqrt(damping_squares))
                    damping = np.clip(damping, 1e-5, 100)
                    dampings += [damping] * len(rows)
    return SimpleNamespace(weights=np.vstack([scale * u, b]), losses=losses)


def adaptive_units(loss, targets, intercept, delta):
    """A modest move of a margin, and twice a typical derivative."""
    errors = np.abs(targets - (np.exp(intercept) if loss in POWERS else intercept))
    rms, median = np.sqrt(np.mean(errors**2)), np.median(errors[errors > 0])
    if loss in POWERS:
        return 0.25, 2 * rms * np.exp(intercept.item()) ** (1 - POWERS[loss])
    return {
        "logistic": (1, 1),
        "softmax": (1, 1),
        "hinge": (0.4, 2),
        "squared_hinge": (0.25, 4),
        "squared": (rms / 6, 2 * rms),
        "huber": (median / 4, 2 * min(median, delta)),
        "quantile": (median / 4, 1),
    }[loss]


def factors(B, c, p, squares):
    return {
        "mean": 1 / B,
        "count": 1 / np.maximum(c, 1),
        "expected count": (1 - (1 - p) ** B) / (p * B),
        "inverse frequency": 1 / (p * B),
        "adagrad": 1 / np.sqrt(1e-20 + squares),
    }


def proximal(w, share, options):
    return np.sign(w) * np.maximum(np.abs(w) - share * options.l1, 0) / (1 + share * options.l2)


def small_problem(task="binary", rows=61, features=37, seed=0):
    """Dense X with common, rare and absent features and an empty row, and a y for the task."""
    rng = np.random.default_rng(seed)
    frequencies = rng.permutation(np.append(np.geomspace(0.05, 1, features - 1), 0))
    X = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < frequencies) / 3
    X[rows // 2] = 0
    z = X @ rng.normal(size=(features, 19)) + rng.normal(size=(rows, 19)) / 2
    labels = {
        "binary": (z[:, 0] > 0.3).astype(int),
        "3 classes": z[:, :3].argmax(axis=1),
        "19 classes": z[:, 0].argsort().argsort() % 19,  # more than one vector of lanes
        "multilabel": (z[:, :4] > 0.3).astype(int),
        "values": 2 * z[:, 0] + 1,
        "counts": np.floor(np.exp(z[:, 0].clip(max=1.5))),
        "3 values": 2 * z[:, :3] + 1,
    }
    return X, labels[task]


def problem_for(loss, **shape):
    task = "counts" if loss in POWERS else "values" if loss in REGRESSION else "binary"
    X, y = small_problem(task, **shape)
    return X, y + 0.5 if loss == "gamma" else y
