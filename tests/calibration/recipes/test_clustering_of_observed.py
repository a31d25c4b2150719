"""The model `observed` against the clustering and lensing of SDSS."""

import pytest

import diffstarpop
from calibration.recipes._clustering import counted_wp, lensing_excess, predicted_wp, rms

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*calibrated range")]

MODEL = diffstarpop.load_model("observed")


@pytest.fixture(scope="module")
def ratios(data):
    return predicted_wp(MODEL, data / "clustering"), counted_wp(MODEL, data / "clustering")


def test_the_prediction_agrees_with_pairs_in_a_mock_box(ratios):
    predicted, counted = ratios
    misses = {name: rms(predicted[name] / counted[name]) for name in predicted}
    print(misses)
    assert len(misses) == 6 and max(misses.values()) < 0.15


def test_wp_meets_sdss_as_predicted_and_as_counted(ratios):
    predicted, counted = ({name: rms(x) for name, x in route.items()} for route in ratios)
    print(predicted, counted)
    assert max(predicted.values()) < 0.15 and max(counted.values()) < 0.20
    assert [predicted["passive 9.8"], counted["passive 9.8"]] == pytest.approx([0.135, 0.18], abs=0.015)


def test_lensing_stays_too_high(data):
    excess = lensing_excess(MODEL, data / "clustering")
    print(excess)
    assert [excess[f"all {mass}"][0] for mass in (9.8, 10.6)] == pytest.approx([1.35, 1.45], abs=0.05)
