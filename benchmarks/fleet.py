"""What a feeder's day costs, and Dask's speed-up over the same fleet in one process.

python benchmarks/fleet.py day [BUSES]
python benchmarks/fleet.py speed-up [FEEDERS] [WORKERS]
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd


def dlmp(*arguments):
    began = time.perf_counter()
    command = [sys.executable, "-m", "dlmp", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def day(folder, buses=50):
    fleet, out = folder / "fleet.toml", folder / "out"
    fleet.write_text(f'[[simulate]]\nname = "random"\nbuses = {buses}\n')
    dlmp("fleet", fleet, "--out", out, "--serial")
    (row,) = pd.read_parquet(out / "summary.parquet").itertuples()
    size = sum(path.stat().st_size for path in out.rglob("part-*"))
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    print(
        f"{buses} buses, {row.clearings} clearings ({row.good} good): {row.cpu_seconds:.1f} s of "
        f"one core, {memory:.0f} MB of memory, {size / 1e6:.2f} MB of results"
    )


def speed_up(folder, feeders=50, workers=2):
    fleet, seconds = folder / "fleet.toml", {}
    fleet.write_text(f'[[simulate]]\nname = "random"\ncount = {feeders}\nbuses = 20\nhours = 1\n')
    for name, options in (("serial", ["--serial"]), ("dask", ["--workers", workers])):
        before = os.times()
        seconds[name] = dlmp("fleet", fleet, "--out", folder / name, *options)
        used = sum(os.times()[2:4]) - sum(before[2:4])
        print(
            f"{name}: {seconds[name]:.1f} s, with {used:.1f} s of processor time. "
            f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores",
            flush=True,
        )
    same = all(
        pd.read_parquet(folder / "serial" / table).equals(pd.read_parquet(folder / "dask" / table))
        for table in ("prices", "dispatch")
    )
    print(f"speed-up {seconds['serial'] / seconds['dask']:.2f}; the same results: {same}")


if __name__ == "__main__":
    if not sys.argv[1:] or sys.argv[1] not in ("day", "speed-up"):
        sys.exit(__doc__)
    with TemporaryDirectory() as name:
        (day if sys.argv[1] == "day" else speed_up)(Path(name), *map(int, sys.argv[2:]))
