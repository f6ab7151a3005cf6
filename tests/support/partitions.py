"""Partitioned data, and a task engine that runs each task at once in this process."""

import pickle

import numpy as np
import pandas as pd

from adabatch_mp._cluster.rounds.matrices import Matrices
from adabatch_mp._cluster.rounds.runner import Runner
from adabatch_mp._cluster.rounds.tables import Tables
from adabatch_mp._cluster.rounds.training import check_round_arguments, fit_in_rounds
from adabatch_mp._training.tables.reader import TableReader
from adabatch_mp._training.tables.spec import TableSpec


class Here(Runner):
    """Results pass through pickle, as they would between workers."""

    def __init__(self, partitions):
        self.partitions, self.n_partitions = partitions, len(partitions)

    def map_partitions(self, function, arguments):
        return [self.submit(function, self.partitions[n], n, *own) for n, own in arguments.items()]

    def submit(self, function, *inputs):
        return pickle.loads(pickle.dumps(function(*inputs)))

    def fetch(self, handles):
        return list(handles)

    def locate(self, handles):
        pass


def train_here(X, y, cuts, sample_weight=None, exposure=None, **options):
    """`cuts` is a number of partitions, or the rows at which they are cut."""
    request, extras = check_round_arguments(options)
    parts = [
        tuple(None if array is None else array[rows] for array in (X, y, sample_weight, exposure))
        for rows in np.array_split(np.arange(len(y)), cuts)
    ]
    return fit_in_rounds(Here(parts), Matrices(X.shape[1], request, extras), request, extras)


def train_table_here(frame, cuts, label, exposure=None, **options):
    request, extras = check_round_arguments(options)
    spec = TableSpec(label, exposure=exposure).with_options(options)
    parts = [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), cuts)]
    with spec.open(frame[:0], request) as source:
        tables = Tables(TableReader(source, spec, request), extras)
    return fit_in_rounds(Here(parts), tables, request, extras)


def make_clicks(rows, seed=0):
    """A raw table, and the true probability of each click."""
    effects, rng = np.random.default_rng(0).normal(0, 0.7, (2, 500)), np.random.default_rng(seed)
    site, ad, price = rng.integers(0, 500, rows), rng.integers(0, 40, rows), rng.normal(size=rows)
    chance = 1 / (1 + np.exp(1 - effects[0, site] - effects[1, ad] - price / 2))
    columns = {"site": np.char.add("s", site.astype(str)), "ad": ad, "price": price}
    return pd.DataFrame(columns | {"click": (rng.random(rows) < chance).astype(int)}), chance
