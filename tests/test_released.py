"""What a release made and stored stays as it was."""

import json
import shutil

import numpy as np
import pytest

import calibration
import diffstarpop
from calibration._objective import BUILT_IN_KEY
from calibration._solve._checkpoint import default_steps, load_checkpoint, save_checkpoint
from calibration._solve._training import State
from tests.stored import FIXTURES


@pytest.mark.filterwarnings("ignore:.*outside the calibrated range")
@pytest.mark.parametrize("name", ["um", "tng"])
def test_a_released_model_keeps_its_galaxies(name):
    stored = diffstarpop.read_catalog(FIXTURES / f"{name}_galaxies.h5")
    now = diffstarpop.mock(64, model=name, t=stored.t, seed=3, min_mass=11.5, fields=stored.histories)
    assert now.attrs["model_fingerprint"] == stored.attrs["model_fingerprint"]
    np.testing.assert_allclose(now.halo_params, stored.halo_params, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(now.params, stored.params, rtol=1e-3, atol=1e-3)
    for field, values in stored.histories.items():
        np.testing.assert_allclose(now.histories[field], values, rtol=5e-3, atol=1e-5 * np.median(values))


@pytest.mark.slow
def test_targets_of_format_version_1_are_met_by_the_model_that_they_were_measured_on():
    outcomes = calibration.compare("um", FIXTURES / "targets_v1.csv", min_mass=11.5).outcomes
    assert len(outcomes) == len((FIXTURES / "targets_v1.csv").read_text().splitlines()) - 1
    assert np.sqrt(np.mean([outcome.pull**2 for outcome in outcomes])) < 2


@pytest.mark.slow
def test_a_run_that_wrote_a_checkpoint_of_format_version_1_resumes(tmp_path):
    checkpoint = shutil.copy(FIXTURES / "interrupted_v1.npz", tmp_path)
    table, halos = (FIXTURES / f"interrupted_v1_{name}.csv" for name in ("targets", "halos"))
    options = {"start": "um", "free": ["*.mean.constant"], "steps": 40, "draws": 0, "batch_size": 1024}
    model = calibration.calibrate(table, halos=halos, checkpoint=checkpoint, resume=True, **options)
    unbroken = json.loads((FIXTURES / "interrupted_v1_result.json").read_text())
    assert {name: model.hyperparameters[name] for name in unbroken} == pytest.approx(unbroken, abs=1e-3)


def test_a_run_that_began_with_the_first_default_of_steps_keeps_it(tmp_path):
    for steps, wanted in (1200, 1200), (1199, 800):
        np.savez(path := tmp_path / "run.npz", format_version=1, fingerprint=f'{{"steps": "{steps}"}}')
        assert (default_steps(path, resume=True), default_steps(path, resume=False)) == (wanted, 800)


def test_a_checkpoint_of_the_first_release_is_excused_only_for_the_built_in_halos(tmp_path):
    state = State(*[np.zeros(())] * len(State._fields))
    save_checkpoint(tmp_path / "state", state, {"halos": "then", "seed": "0"})
    with pytest.warns(diffstarpop.DiffstarPopWarning, match="earlier release"):
        load_checkpoint(tmp_path / "state", state, {"halos": "now", "seed": "0", BUILT_IN_KEY: ""})
    for now in ({"halos": "now", "seed": "0"}, {"halos": "now", "seed": "1", BUILT_IN_KEY: ""}):
        with pytest.raises(diffstarpop.InputError, match="cannot resume"):
            load_checkpoint(tmp_path / "state", state, now)
