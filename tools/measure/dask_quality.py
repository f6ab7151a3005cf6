"""The test loss of training on Dask, over that of `train_table` on one machine.

Here a ratio below 1 is in our favour. The tasks are those of tables.py in $ADABATCH_DATA. One that
has a column of times is also cut into partitions in that order. The model does not depend on
the task engine, so the rounds run in this process, which is quicker.
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from sklearn.metrics import log_loss, mean_poisson_deviance

import adabatch_mp
from tests.support.partitions import train_table_here
from tools.support.report import Report
from tools.support.sets import load_with


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tasks", nargs="*", default=["flights", "claims", "reviews"])
    parser.add_argument("--partitions", nargs="+", type=int, default=[16, 64])


def run(args: Namespace, report: Report) -> None:
    for name in args.tasks:
        task = load_with("tables.py", name)
        options = {"label": task.label, "loss": task.loss, "exposure": task.exposure}
        alone = adabatch_mp.train_table(task.train, **options)
        orders = {"random": task.train}
        for column in task.train.select_dtypes(["datetime", "datetimetz"]).columns[:1]:
            orders["time"] = task.train.sort_values(column, kind="stable", ignore_index=True)
        for order, table in orders.items():
            for count in args.partitions:
                model = train_table_here(table, count, **options)
                report.add(
                    set=name,
                    comparison=f"{count} partitions in {order} order",
                    ratio=score(task, model) / score(task, alone),
                    epochs={"dask": len(model.history), "alone": len(alone.history)},
                )


def score(task: Any, model: adabatch_mp.Model) -> float:
    if task.loss == "poisson":
        return mean_poisson_deviance(task.test[task.label], model.predict(task.test))
    return log_loss(task.test[task.label], model.predict_proba(task.test))
