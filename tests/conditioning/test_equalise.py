"""Guns and channels that differ in strength, and shots that differ in timing."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
from scipy.signal import savgol_filter

from gpu_epsi.conditioning import equalise
from gpu_epsi.conditioning.equalise import differences
from gpu_epsi.synthetic.raw import model_raw
from tests.scenes import gathers_of, low_cut, scene_of, shots, usually_removed


def test_guns_channels_and_firing_times_are_measured_and_cost_little(quiet_canyon, canyon, run_raw, rng):
    guns, channels, delays = np.exp(rng.normal(0, 0.15, 56)), np.exp(rng.normal(0, 0.15, 48)), rng.normal(0, 0.3, 56)
    response = (guns[:, None] * channels)[..., None] * np.exp(
        -2j * np.pi * np.fft.rfftfreq(700) * delays[:, None, None]
    )
    data, multiples = (
        scipy.fft.irfft(scipy.fft.rfft(part, 700) * response)[..., :330].astype("f4")
        for part in (quiet_canyon.data, quiet_canyon.multiples)
    )
    uneven = replace(quiet_canyon, data=data, multiples=multiples)
    found = differences(gathers_of(uneven), scene_of(uneven))
    for measured, true in (
        (np.log(found.guns), np.log(guns)),
        (np.log(found.channels[0]), np.log(channels)),
        (found.delay, delays),
    ):
        assert np.std(np.diff(measured - true)) < 0.4 * np.std(np.diff(true))
    assert uneven.attenuation(run_raw(uneven)[0]) > canyon.attenuation(usually_removed(canyon)) - 1.5


def test_guided_waves_are_not_taken_for_differences_between_channels():
    line = model_raw("shoal", 9)
    found = differences(low_cut(gathers_of(line), scene_of(line)), scene_of(line))
    assert np.log(found.channels).std() < 0.02


@pytest.mark.parametrize("direct_wave", [True, False])
def test_relief_is_not_taken_for_errors_in_firing_time(quiet_canyon, direct_wave):
    line = shots(quiet_canyon, slice(None, None, 2), step=2)
    gathers, scene = gathers_of(line), scene_of(line, direct_wave=direct_wave)
    if not direct_wave:
        gathers = gathers.holding(gathers.traces * (gathers.time > scene.arrival(gathers)[..., None] - 0.04))
    assert np.abs(differences(gathers, scene).delay).max() < 0.1


@pytest.mark.parametrize("count", [9, 10, 17, 40])
def test_the_trend_is_scipy_s(rng, count):
    values = rng.standard_normal(count)
    assert np.allclose(equalise._trend(values[:, None])[:, 0], savgol_filter(values, min(17, count - 1 + count % 2), 2))
