"""Clustering and lensing find the scatter and the satellites' quenching, which counts leave open."""

from dataclasses import replace

import numpy as np
import pytest

import diffstarpop
from calibration._objective import Objective
from calibration._solve import predict, solve
from calibration._targets import read_targets
from diffstarpop._cosmology import DEFAULT_COSMOLOGY
from diffstarpop._galaxies import vector_of
from tests.clustering import write_targets

CHANGES = {
    "star_forming.log_eps_crit.width.constant": 1.0,
    "quenched.log_eps_crit.width.constant": 1.0,
    "quenched.weight.satellite": -4.0,
    "quenched.weight.constant": 1.5,
}
FREE = [
    *CHANGES,
    *(
        f"{name}.mean.{term}"
        for name in ("log_eps_crit", "log_mcrit")
        for term in ("constant", "mass1", "mass2")
    ),
    *(f"quenched.weight.{term}" for term in ("mass1", "mass2")),
]


def rows():
    """Counts to 5% and fractions to 0.02, wp and lensing to 4%, and last the two that are to be found."""
    for low in (9.8, 10.2, 10.6, 11.0):
        cells = {"logmstar_min": low, "logmstar_max": low + 0.4, "value": 0.1}
        yield {"statistic": "mass_function", **cells}
        yield {"statistic": "mean", "quantity": "passive", **cells}
    for cells in (
        {"logmstar_min": 11.2},
        *({"logmstar_min": 10, f"logssfr_{x}": -11} for x in ("min", "max")),
    ):
        for rp in (0.2, 1, 5):
            yield {"statistic": "wp", **cells, "rp": rp, "pi_max": 60}
            yield {"statistic": "delta_sigma", **cells, "rp": rp}
    yield {
        "statistic": "std",
        "quantity": "logmstar",
        "population": "centrals",
        "logmh_min": 12.9,
        "logmh_max": 13.1,
    }
    yield {
        "statistic": "mean",
        "quantity": "passive",
        "population": "satellites",
        "logmstar_min": 10,
        "value": 0.5,
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(lowest mass|lightest halos)")
def test_clustering_recovers_what_counts_alone_do_not(tmp_path):
    start = diffstarpop.load_model("um")
    truth = start.updated({name: start.hyperparameters[name] + step for name, step in CHANGES.items()})
    options = {"start": start, "free": FREE, "min_mass": 11, "batch_size": 8192}
    blank = read_targets(write_targets(tmp_path / "t.csv", rows()), DEFAULT_COSMOLOGY)
    true = predict(Objective(blank, **options), vector_of(truth))
    targets = [
        replace(
            x,
            value=np.array([v]),
            error=np.array([0.02 if x.quantity else v * (0.04 if x.separation else 0.05)]),
        )
        for x, v in zip(blank, true, strict=True)
    ]
    objective, found = Objective(targets, **options), {}
    for name, used in {"counts": targets[:8], "all": targets[:-2]}.items():
        _, comparison = solve(objective, steps=300, draws=0, emphasis=lambda x, used=used: float(x in used))
        found[name] = np.concatenate([outcome.model for outcome in comparison.outcomes[-2:]])
        assert np.sqrt(np.mean([outcome.pull**2 for outcome in comparison.outcomes[: len(used)]])) < 1
    print("scatter and passive satellites: true", true[-2:], found)
    without, with_clustering = (np.abs(x - true[-2:]) for x in found.values())
    assert (without > 0.05).all() and (with_clustering < without / 3).all()
