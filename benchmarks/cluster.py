"""Simulated models in Parquet, fitted by two Dask workers of 2 GB each on loopback.

    python -m benchmarks.cluster [growth | counts] [--rows N] [--groups N]

`growth` is a linear model of 50M rows and 500,000 groups, and `counts` a negative binomial one of 20M and 200,000.
Rows are in random order, so every partition holds most groups: the costliest layout.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

import mixedglm as mg
from benchmarks.contenders import peak_megabytes

ROWS_IN_FILE = 1_000_000


def growth(rng, t, treat, x, b):
    slope = 0.5 + 0.2 * treat + 0.15 * b[0] + 0.4 * b[1]
    return 10 + 2 * b[0] + slope * t + 0.3 * x + rng.normal(size=t.size)


def counts(rng, t, treat, x, b):
    mu = np.exp(0.5 + 0.1 * t - 0.05 * treat * t + 0.3 * x + 0.6 * b[0])
    return rng.negative_binomial(2, 2 / (2 + mu))


class Workload(NamedTuple):
    response: Callable
    model: Callable
    rows: int
    truth: list[float]


WORKLOADS = {
    "growth": Workload(
        growth,
        partial(mg.lmm, "y ~ t*treat + x + (t|id)"),
        50_000_000,
        [10, 0.5, 0, 0.3, 0.2, 2, np.hypot(0.15, 0.4), 0.15 / np.hypot(0.15, 0.4), 1],
    ),
    "counts": Workload(
        counts,
        partial(mg.glmm, "y ~ t*treat + x + (1|id)", family="nbinom2"),
        20_000_000,
        [0.5, 0.1, 0, 0.3, -0.05, 0.6, 0.5],
    ),
}


def write(folder, response, rows, groups):
    rng = np.random.default_rng(1)
    treated, b = rng.binomial(1, 0.5, groups), rng.normal(size=(2, groups))
    for start in range(0, rows, ROWS_IN_FILE):
        who = rng.integers(groups, size=min(ROWS_IN_FILE, rows - start))
        columns = {"t": rng.uniform(0, 5, who.size), "treat": treated[who], "x": rng.normal(size=who.size)}
        frame = pd.DataFrame({"y": response(rng, **columns, b=b[:, who]), **columns, "id": who})
        frame.to_parquet(Path(folder, f"{start}.parquet"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workload", nargs="?", choices=WORKLOADS, default="growth")
    parser.add_argument("--rows", type=int)
    parser.add_argument("--groups", type=int, help="by default, one for every 100 rows")
    args = parser.parse_args()
    workload = WORKLOADS[args.workload]
    rows, local = args.rows or workload.rows, {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster) as client,
    ):
        write(folder, workload.response, rows, args.groups or rows // 100)
        before, start = client.run(time.process_time), time.perf_counter()
        result = workload.model(dd.read_parquet(folder)).fit()
        table = pd.DataFrame({"estimate": result.params, "se": result.bse, "truth": workload.truth})
        seconds, after, peaks = time.perf_counter() - start, client.run(time.process_time), client.run(peak_megabytes)
        print(table.round(4), f"\n{result.nobs:,} rows in {seconds:.0f} s; converged: {result.converged}")
        print(f"CPU seconds of the workers: {[round(after[worker] - before.get(worker, 0)) for worker in after]}")
        print(f"Workers lost: {len(before.keys() - after.keys())}")
        print(f"Peak MB: workers {[round(peak) for peak in peaks.values()]}, client {peak_megabytes():.0f}")


if __name__ == "__main__":
    main()
