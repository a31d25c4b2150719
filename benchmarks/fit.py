"""The speed and the residuals of `fit`, beside those of the `diffmah` and `diffstar` 1.0.3 fitters.

python -m benchmarks.fit PEER_PYTHON
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

import diffstarpop

GALAXIES = 4000
PEER_GALAXIES = 20
"""Few, since the peer can spend seconds on each."""
AURIGA = Path(__file__).resolve().parents[2] / "shared/data/histories/auriga.csv"

Histories = Mapping[str, np.ndarray]


def run(peer_python: str | os.PathLike[str]) -> dict[str, Any]:
    """Time both sides on bursty mock galaxies, and compare residuals on those and on Auriga's.

    The mock comes from our own star formation law, which favours us; Auriga, where it is at hand, is
    neutral. The peer's rate depends much on the histories, so the ratio is to the faster of its two.
    """
    mock = diffstarpop.mock(GALAXIES, min_mass=11.5, bursts=True, fields=["sfr", "mhalo"])
    histories = {"t": mock.t, "mhalo": mock.mhalo.astype(float), "sfr": mock.sfr.astype(float)}
    ours = _time_ours(histories)
    samples = {"mock": _first(histories, PEER_GALAXIES)} | ({"auriga": _auriga()} if AURIGA.exists() else {})
    peer = {name: _fit_peer(peer_python, sample) for name, sample in samples.items()}
    peer_rates = {name: 1 / float(fits["seconds_per_galaxy"]) for name, fits in peer.items()}
    return {
        "galaxies_per_second": ours["rate"],
        "first_call_seconds": ours["first_call"],
        "peer_galaxies_per_second": max(peer_rates.values()),
        "peer_rates": peer_rates,
        "peer_first_call_seconds": min(float(fits["first_call"]) for fits in peer.values()),
        "ratio": ours["rate"] / max(peer_rates.values()),
        "residuals": {name: _compare(sample, peer[name]) for name, sample in samples.items()},
    }


def _auriga() -> Histories:
    table = np.genfromtxt(AURIGA, delimiter=",", names=True)
    table = table.reshape(len(np.unique(table["halo_id"])), -1)
    return {"t": table["t_gyr"][0], "mhalo": table["mhalo"], "sfr": table["sfr"]}


def _first(histories: Histories, count: int) -> Histories:
    return {name: values if name == "t" else values[:count] for name, values in histories.items()}


def _time_ours(histories: Histories) -> dict[str, float]:
    """The whole of `diffstarpop.fit`, best-fit histories included, with nothing compiled beforehand."""
    jax.clear_caches()
    start = time.perf_counter()
    diffstarpop.fit(_first(histories, 1))
    compiled = time.perf_counter()
    diffstarpop.fit(histories)
    return {"first_call": compiled - start, "rate": len(histories["sfr"]) / (time.perf_counter() - compiled)}


def _fit_peer(python: str | os.PathLike[str], histories: Histories) -> Histories:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "histories.npz"), Path(folder, "fits.npz")
        np.savez(source, t=histories["t"], mhalo=histories["mhalo"], sfr=histories["sfr"])
        subprocess.run([python, Path(__file__).with_name("peer_fit.py"), source, output], check=True)
        return dict(np.load(output))


def _compare(histories: Histories, peer: Histories) -> dict[str, Any]:
    """Mean RMS in dex after 3 Gyr, over the galaxies for which both sides give a history."""
    ours = diffstarpop.fit(histories)
    rms = {"ours": _rms(histories, ours.histories), "peer": _rms(histories, peer)}
    known = {side: np.isfinite(values).all(axis=0) for side, values in rms.items()}
    both = known["ours"] & known["peer"]
    return {
        side: dict(zip(("mhalo", "mstar", "sfr"), values[:, both].mean(axis=1).tolist(), strict=True))
        | {"failed": int(np.sum(~known[side]))}
        for side, values in rms.items()
    } | {"galaxies": int(both.sum())}


def _rms(data: Histories, fit: Histories) -> np.ndarray:
    """For peak halo mass, stellar mass, and floored SFR over the past Gyr: shape (3, galaxies)."""
    t = data["t"]

    def observables(side: Histories) -> np.ndarray:
        mass = cumulative_trapezoid(side["sfr"].astype(float), t * 1e9, initial=0)
        last_gyr = np.maximum(mass - [np.interp(t - 1, t, row) for row in mass], 1e-3 * mass)
        return np.array([np.maximum.accumulate(side["mhalo"], axis=1), mass, last_gyr])[..., t > 3]

    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.mean(np.log10(observables(fit) / observables(data)) ** 2, axis=-1))


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1]), indent=2))
