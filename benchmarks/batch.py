"""How a batch scales with workers and with scenarios: python benchmarks/batch.py [--scenarios N] [--grid GRID]

Run it on an idle machine with at least two cores. Times include the start of the workers and the firm region.
Memory is the peak of the resident sets of the batch and its workers, added up.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time

import psutil


def batch(grid: str, scenarios: int, workers: int) -> None:
    import numpy as np
    import pandas as pd

    import flexagg

    rng = np.random.default_rng(0)
    profiles = pd.DataFrame(
        {"load.*.scaling.factor": rng.uniform(0.7, 1.0, scenarios), "sgen.*.scaling": rng.uniform(0.5, 1.0, scenarios)},
        index=pd.date_range("2025-01-01", periods=scenarios, freq="15min"),
    )
    study = flexagg.load_study(grid, profiles=profiles, rules=flexagg.Rule("sgen", curtail=1.0, cos_phi=0.9))
    run_batch = flexagg.run_batch
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        table = run_batch(study, out=out, workers=workers)
        print(json.dumps({"seconds": time.perf_counter() - started, "failed": table.attrs["failed"]}))


def resident(process: psutil.Process) -> int:
    """The bytes of a process and its workers; 0 if one of them has just ended."""
    with contextlib.suppress(psutil.NoSuchProcess):
        return sum(one.memory_info().rss for one in (process, *process.children(recursive=True)))
    return 0


def measure(grid: str, scenarios: int, workers: int) -> tuple[float, float]:
    """Seconds and peak MB of one batch, in a fresh process."""
    command = [sys.executable, __file__, "--grid", grid, "--scenarios", str(scenarios), "--only", str(workers)]
    process, peak = psutil.Popen(command, stdout=subprocess.PIPE), 0
    while process.poll() is None:
        peak = max(peak, resident(process))
        time.sleep(0.5)
    result = json.loads(process.stdout.read())
    print(f"{scenarios:9} {workers:7} {result['seconds']:8.1f} {peak / 1e6:8.0f} {result['failed']:6}", flush=True)
    return result["seconds"], peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", default="example:feeder33")
    parser.add_argument("--scenarios", type=int, default=960, help="in the long batch; the short one has a tenth")
    parser.add_argument("--only", type=int, metavar="WORKERS", help="run just one batch")
    arguments = parser.parse_args()
    grid, many = arguments.grid, arguments.scenarios
    if arguments.only:
        batch(grid, many, arguments.only)
        return
    print("scenarios workers  seconds  peak MB failed")
    short, long, serial = measure(grid, many // 10, 2), measure(grid, many, 2), measure(grid, many, 1)
    print(f"Two workers against one:     {serial[0] / long[0]:5.2f} times as fast (target: at least 1.7)")
    print(f"Ten times the scenarios:     {long[0] / short[0]:5.2f} times as long (target: at most 11)")
    print(f"and their peak memory:       {long[1] / short[1]:5.2f} times as much (target: under 1.3)")


if __name__ == "__main__":
    main()
