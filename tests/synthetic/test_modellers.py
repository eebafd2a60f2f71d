"""The modellers against arrival times and mirror sources."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
from scipy.signal import hilbert

from gpu_epsi.synthetic.raw import RAW_PRESETS, WATER, model_raw
from gpu_epsi.synthetic.sail import model_sail
from tests.sailing import TINY
from tests.support import relative_error


def test_the_modeller_has_the_right_arrivals_and_reciprocity(small, layers):
    data, primaries = layers.traces(np.array(0), np.array(0))
    assert np.abs(hilbert(data)).argmax() == pytest.approx(2 * 150 / 1500 / 0.004, abs=1)
    reflection = (1800 * 1700 - 1.5e6) / (1800 * 1700 + 1.5e6)
    # The first multiple is reversed, weaker by the reflection, and spread over twice the path.
    # The grid smooths the sea floor over a cell, which weakens it by a fifth at 20 Hz.
    assert (data - primaries).min() / data.max() == pytest.approx(-reflection / np.sqrt(2), rel=0.25)
    cube = small.cubes()[0]
    assert relative_error(cube, cube.swapaxes(0, 1)) < 0.1


def test_the_modeller_matches_mirror_sources():
    """A floor that differs only in density reflects alike at every angle, so each bounce is one more mirror image."""
    preset = replace(RAW_PRESETS["platform"], channels=30, samples=250, hydrophones=1)
    line = model_raw(preset, layers=np.array([[100, WATER[0], 2000]]))
    laplace = 1.0 + 2j * np.pi * np.fft.rfftfreq(2048, preset.dt)

    def images(order):
        spectra = 0
        for gun, cable in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            depth = 2 * order * preset.water_depth + gun * preset.source_depth + cable * preset.receiver_depth
            path = np.hypot(preset.offsets, depth)[:, None]
            spectra = spectra - gun * cable * (-1 / 3) ** order * np.exp(-laplace * path / WATER[0]) / path
        return scipy.fft.irfft(spectra * preset.source(laplace))[:, :250] * np.exp(preset.dt * np.arange(250))

    assert relative_error(line.multiples[0], sum(map(images, range(2, 12)))) < 0.02
    late = preset.dt * np.arange(250) > preset.offsets[:, None] / WATER[0] + 0.5  # past the direct wave's bubble
    assert np.abs((line.data - line.multiples)[0] - images(1))[late].max() < 0.01 * np.abs(images(1)).max()


def test_the_modeller_s_first_multiple_has_the_time_and_size_of_its_path():
    preset = replace(
        TINY, shots=2, beds=0, dips=(0, 0), guns=(0,), streamers=(0,), layback=1, water_depth=298, samples=300
    )
    line, direct = model_sail(preset, 0), model_sail(replace(preset, water_depth=5000), 0).data
    primary, multiple = (line.data - line.multiples - direct)[0, 0, 0, 80:160], line.multiples[0, 0, 0, 180:260]
    assert relative_error(multiple, -0.3 / 2 * primary) < 0.03
