import numpy as np
import pytest
from scipy.special import expit

from diffstar_core._compute import _numerics as numerics

SMALL = np.geomspace(1e-12, 0.9, 500)


@pytest.mark.parametrize(
    ("function", "truth", "x", "rtol"),
    [
        (numerics.exp10, lambda x: 10**x, np.linspace(-37, 37, 5001), 1e-5),
        (numerics.exp10, lambda x: 10**x, np.linspace(-1, 1, 5001), 6e-7),
        (numerics.exp10m1, lambda x: np.expm1(x * np.log(10)), np.r_[SMALL, -SMALL], 2e-6),
        (numerics.log10, np.log10, np.geomspace(1e-37, 1e37, 5000), 1e-6),
        (numerics.rough_log2p1, lambda x: np.log1p(x) / np.log(2), np.r_[SMALL, -SMALL], 2e-5),
        (numerics.rough_exp2m1, lambda x: np.expm1(x * np.log(2)), np.r_[SMALL, -127 * SMALL], 2e-5),
        (numerics.sigmoid, expit, np.linspace(-60, 200, 999), 2e-5),
    ],
)
def test_float32_polynomials_match_numpy(function, truth, x, rtol):
    x = numerics.real(x)
    np.testing.assert_allclose(function(x), truth(np.asarray(x, float)), rtol=rtol)
    assert np.isnan(function(numerics.real(np.nan)))


def test_the_coarse_logarithm_keeps_its_absolute_error():
    x = numerics.real(np.geomspace(1, 1e9, 5000))
    np.testing.assert_allclose(numerics.coarse_log2(x), np.log2(np.asarray(x, float)), atol=3e-4)


def test_exp10_ends_in_zero():
    assert np.all(numerics.exp10(numerics.real([-50, -1e9, -np.inf])) == 0)


@pytest.mark.parametrize("high", [0.01, 0.3, 0.7, 0.999])
def test_the_short_series_hold_over_their_whole_range(high):
    x = numerics.real(high * np.r_[SMALL, 1])
    rest = np.log1p(-np.asarray(x, float))
    np.testing.assert_allclose(numerics.log2_of_rest(x, high), rest / np.log(2), rtol=6e-4)
    np.testing.assert_allclose(numerics.power_of_rest(x, 1.5, high), np.expm1(1.5 * rest), rtol=6e-4)
