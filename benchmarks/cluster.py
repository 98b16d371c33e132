"""A simulated growth model in Parquet, fitted by two Dask workers of 2 GB each on loopback.

    python -m benchmarks.cluster [--rows 50000000] [--groups 500000]

Rows are in random order, so every partition holds most groups: the costliest layout.
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

import mixedglm as mg
from benchmarks.contenders import peak_megabytes

ROWS_IN_FILE = 1_000_000
TRUTH = [10, 0.5, 0, 0.3, 0.2, 2, np.hypot(0.15, 0.4), 0.15 / np.hypot(0.15, 0.4), 1]


def write(folder, rows, groups):
    rng = np.random.default_rng(1)
    treated, b = rng.binomial(1, 0.5, groups), rng.normal(size=(groups, 2)) @ np.array([[2.0, 0.15], [0.0, 0.4]])
    for start in range(0, rows, ROWS_IN_FILE):
        who = rng.integers(groups, size=min(ROWS_IN_FILE, rows - start))
        t, (x, noise), treat = rng.uniform(0, 5, who.size), rng.normal(size=(2, who.size)), treated[who]
        y = 10 + 0.5 * t + 0.2 * treat * t + 0.3 * x + b[who, 0] + b[who, 1] * t + noise
        pd.DataFrame({"y": y, "t": t, "treat": treat, "x": x, "id": who}).to_parquet(Path(folder, f"{start}.parquet"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--groups", type=int, default=500_000)
    args = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster) as client,
    ):
        write(folder, args.rows, args.groups)
        workers, start = set(client.run(peak_megabytes)), time.perf_counter()
        result = mg.lmm("y ~ t*treat + x + (t|id)", dd.read_parquet(folder)).fit()
        table = pd.DataFrame({"estimate": result.params, "se": result.bse, "truth": TRUTH})
        seconds, peaks = time.perf_counter() - start, client.run(peak_megabytes)
        print(table.round(4), f"\n{result.nobs:,} rows in {seconds:.0f} s; workers lost: {len(workers - set(peaks))}")
        print(f"Peak MB: workers {[round(peak) for peak in peaks.values()]}, client {peak_megabytes():.0f}")


if __name__ == "__main__":
    main()
