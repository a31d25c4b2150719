"""Measure us beside the peers, in one run: `make benchmark`, or `make benchmark JOBS="evolve fit"`.

Machines differ by a factor of three, so the ratios are what counts. Run it on an idle machine.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

from . import calibrate, clustering, fit, forward, scale


def _scale() -> dict:
    """In a small process of its own: Linux counts a parent's memory into each child's peak."""
    return json.loads(subprocess.check_output([sys.executable, scale.__file__]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old_peer", help="an interpreter that has diffstar 0.3.4")
    parser.add_argument("new_peer", help="an interpreter that has diffstar 1.0.3")
    parser.add_argument("jobs", nargs="*", help="by default, all")
    arguments = parser.parse_args()
    jobs = {
        "evolve": lambda: forward.evolve(arguments.old_peer),
        "populate": lambda: forward.populate(arguments.new_peer),
        "accretion": forward.accretion,
        "fit": lambda: fit.run(arguments.new_peer),
        "step": lambda: calibrate.run(arguments.new_peer),
        "calibrate": calibrate.whole,
        "clustering": clustering.run,
        "scale": _scale,
    }
    if not set(arguments.jobs) <= set(jobs):
        parser.error(f"the jobs are {', '.join(jobs)}")
    results = {"machine": {"system": platform.machine(), "cores": os.cpu_count(), "jax": jax.__version__}}
    for name in arguments.jobs or jobs:
        results[name] = jobs[name]()
        print(name, json.dumps(results[name], indent=2, default=float), flush=True)
    Path("build").mkdir(exist_ok=True)
    Path("build/benchmark.json").write_text(
        json.dumps({"format_version": 1, **results}, indent=2, default=float)
    )


if __name__ == "__main__":
    main()
