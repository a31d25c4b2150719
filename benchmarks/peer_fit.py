"""Fit histories with `diffmah` and `diffstar` 1.0.3, in their own environment.

    python peer_fit.py INPUT.npz OUTPUT.npz

The input holds `t` (Gyr), and `mhalo` (Msun) and `sfr` (Msun/yr) of shape (galaxies, times). The output
holds the best-fit `mhalo` and `sfr`, `first_call` (seconds, compilation included) and
`seconds_per_galaxy` (after that).
"""

import sys
import time

import numpy as np
from diffmah import diffmah_fitter, mah_singlehalo
from diffstar import calc_sfh_singlegal
from diffstar.fitting_helpers.diffstar_fitting_helpers import diffstar_fitter

F_BARYON = 0.156


def fit_one(t: np.ndarray, mhalo: np.ndarray, sfr: np.ndarray) -> tuple:
    """The best halo and galaxy parameters. The halo fitter takes the last time for t0."""
    halo = diffmah_fitter(t, np.maximum.accumulate(mhalo))[0]
    return halo, diffstar_fitter(t, sfr, halo, lgt0=np.log10(t[-1]), fb=F_BARYON)[0]


def main(source: str, output: str) -> None:
    data = np.load(source)
    t, rows = data["t"], list(zip(data["mhalo"], data["sfr"], strict=True))
    start = time.perf_counter()
    fit_one(t, *rows[0])
    first_call = time.perf_counter() - start
    # The peer compiles anew for each number of usable snapshots: only a second pass shows its steady rate.
    for _ in range(2):
        start = time.perf_counter()
        fits = [fit_one(t, *row) for row in rows]
        seconds = time.perf_counter() - start
    log_t0 = np.log10(t[-1])
    np.savez(
        output,
        first_call=first_call,
        seconds_per_galaxy=seconds / len(rows),
        mhalo=[10.0 ** np.asarray(mah_singlehalo(halo, t, log_t0)[1], float) for halo, _ in fits],
        sfr=[calc_sfh_singlegal(galaxy, halo, t, lgt0=log_t0, fb=F_BARYON) for halo, galaxy in fits],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
