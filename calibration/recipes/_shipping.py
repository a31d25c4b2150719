"""What the recipes of the shipped models share."""

import argparse
import csv
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import diffstarpop
from diffstarpop import Model
from diffstarpop._bursts import DEFAULT_BURSTS

from .._comparison import Comparison

Row = dict[str, Any]

PAPER_WEIGHT = 2.2
"""The paper's errors are divided by this, so that its few rows are not outvoted by the many others."""


def write_table(path: Path, rows: Sequence[Row]) -> Path:
    """Write a target table, in which a row may leave columns out."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def paper_table(name: str, folder: Path, quantities: Sequence[str] = ()) -> Path:
    """Write the statistics of Alarcon et al. (2023) for a simulation into `folder`, with `PAPER_WEIGHT`."""
    with (Path(__file__).parent / f"paper_{name}.csv").open(encoding="utf-8") as file:
        rows: list[Row] = list(csv.DictReader(file))
    rows = [row for row in rows if not quantities or row["quantity"] in quantities]
    for row in rows:
        row["error"] = float(row["error"]) / PAPER_WEIGHT
    return write_table(folder / f"paper_{name}.csv", rows)


def ship(name: str, make: Callable[..., tuple[Model, Comparison]], *, stellar_mass: str, credit: str) -> None:
    """A recipe's command line. `make` takes the data's folder, and options for `solve`."""
    parser = argparse.ArgumentParser(description=f"Rebuild the shipped model {name}.")
    parser.add_argument("data", type=Path, help="the folder of simulation data")
    default = Path(diffstarpop.__file__).parent / "_data" / f"{name}.json"
    parser.add_argument("-o", "--output", type=Path, default=default, help="by default, the shipped file")
    parser.add_argument("--holdout", type=float, default=0.0, help="the share of distributions to leave out")
    arguments = parser.parse_args()
    try:
        model, comparison = make(arguments.data, name=name, holdout=arguments.holdout, progress=True)
    except diffstarpop.InputError as error:
        parser.exit(1, f"error: {error}\n")
    vector, draws = model._vector.copy(), model._draws.copy()
    vector[-3:] = draws[:, -3:] = np.asarray(DEFAULT_BURSTS[name])
    provenance = {
        "recipe": f"python -m calibration.recipes.{name} DATA",
        "credit": credit,
        **model.provenance,
    }
    model = replace(model, stellar_mass=stellar_mass, provenance=provenance, _vector=vector, _draws=draws)
    model.save(arguments.output, overwrite=True)
    print(f"{comparison}\n\nWrote {arguments.output}")
