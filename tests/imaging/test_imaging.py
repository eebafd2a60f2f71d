"""Helmholtz against the analytic solution, Born's tests, and imaging with an unknown source."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import hilbert
from scipy.special import hankel2

import gpu_epsi
from gpu_epsi.imaging.born import SURFACE, Born, Medium
from gpu_epsi.imaging.helmholtz import Helmholtz
from gpu_epsi.imaging.inversion import Experiment, Imaging, invert
from gpu_epsi.imaging.setup import DEPTH_GAIN
from gpu_epsi.progress import silent
from tests.segy import encode
from tests.support import adjoint_error, relative_error, streamer, write_streamer

OMEGA = 2 * np.pi * 25  # six points a wavelength in water, on a 10 m grid


def test_helmholtz_gives_the_greens_function_over_ten_wavelengths():
    source = np.zeros((1, 125, 125))
    source[0, 62, 62] = 1 / 10**2
    field = Helmholtz(np.full((125, 125), 1500.0**-2), 10, OMEGA).solve(source)[0]
    distance = 10 * np.hypot(*(np.indices((125, 125)) - 62))
    ring = (distance > 30) & (distance <= 600)
    assert np.abs(field[ring] / (0.25j * hankel2(0, OMEGA / 1500 * distance[ring])) - 1).max() < 0.01


def test_dipoles_radiate_the_field_they_are_given():
    medium = Medium(np.full((30, 301), 1500.0**-2), 10, 2)
    field = Born(medium, OMEGA).incident(np.hanning(151)[None])[0]
    assert field[SURFACE + 7, 150] == pytest.approx(np.exp(-1j * OMEGA / 1500 * 70), abs=0.02)


def test_born_passes_dot_and_taylor_tests(rng):
    model = (1500 + 500 * rng.random((24, 31))) ** -2.0
    medium = Medium(model, 10, 2, np.complex128)
    change = model * np.pad(rng.standard_normal((18, 25)), 3)
    born, downgoing = Born(medium, OMEGA), rng.standard_normal((2, 16))
    incident = born.incident(downgoing)
    assert (
        adjoint_error(
            lambda x: born.scatter(incident, x), lambda y: born.migrate(incident, y), change, downgoing * (1 + 2j)
        )
        < 1e-11
    )

    def remainder(size):
        field = Helmholtz(model + size * change, 10, OMEGA, model, np.complex128).solve(
            medium.dipoles(OMEGA, downgoing)
        )
        return np.linalg.norm((field - incident)[:, SURFACE, ::2] - size * born.scatter(incident, change))

    assert remainder(1e-3) / remainder(1e-4) == pytest.approx(100, rel=0.02)


@pytest.fixture(scope="module")
def linearised():
    z, x = 10.0 * (np.arange(48) - SURFACE)[:, None], 10.0 * np.arange(95)
    model = np.tile((1500 + 0.6 * np.maximum(z - 80, 0)) ** -2, 95)
    depths = [
        (z - top - dip * (x - 470) - 8 * np.sin(x / 150)) / 12 for top, dip in ((120, 0.02), (230, -0.05), (340, 0.06))
    ]
    change = model * sum(strength * (1 - u**2) * np.exp(-(u**2) / 2) for strength, u in zip((0.25, -0.2, 0.22), depths))
    medium, frequencies = Medium(model, 10, 2), np.arange(5, 35.1, 0.5)
    source = 3 * (frequencies / 18) ** 2 * np.exp(-((frequencies / 18) ** 2) - 2j * np.pi * frequencies * 0.015)
    borns = [Born(medium, 2 * np.pi * f) for f in frequencies]
    responses = [born.recorded(field := born.incident(np.eye(48))) + born.scatter(field, change) for born in borns]
    data = np.array([w * np.linalg.solve(np.eye(48) + g, g) for w, g in zip(source, responses)], np.complex64)
    window = np.clip((z - 50) / 25, 0, 1) * np.maximum(z, 0) ** DEPTH_GAIN * model
    experiment = Experiment(medium, 2 * np.pi * frequencies, data, np.ones((48, 48), bool), window)
    best = invert(experiment, Imaging(), source, silent, known=True)[0]
    return experiment, change, source, np.corrcoef(best.ravel(), change.ravel())[0, 1]


@pytest.mark.slow
def test_the_source_is_found_from_a_shifted_or_rotated_start(linearised):
    experiment, change, source, best = linearised
    for start in (source * np.exp(-0.016j * experiment.omegas), 1j * source, -0.5j * source):
        experiment.medium.solves.clear()
        picture, found = invert(experiment, Imaging(), start, silent)
        assert np.corrcoef(picture.ravel(), change.ravel())[0, 1] > max(0.8, best - 0.05)
        assert np.vdot(source, found) / np.vdot(source, source) == pytest.approx(1, abs=0.15)
        assert sum(experiment.medium.solves) <= 1.5 * experiment.rtm_solves


def test_imaging_wave_equation_data_drops_the_false_reflector(cli, layers):
    """The sea floor is at 150 m, and its first multiple would image near 330 m."""
    depth = 5.0 * np.arange(91)
    velocity = np.tile(np.interp(depth, [130, 170], [1500, 1800]), (64, 1))
    write_streamer(layers, "in", 24, near=2, far=40)
    np.save("v.npy", velocity)
    assert cli("image", "in", "v.npy", "out.sgy", "--dz", 5, "--max-frequency", 25)[0] == 0
    data = layers.cubes()[0][:48, :48]
    rtm = gpu_epsi.image(data, velocity[:48], 0.004, 15, 5, method="rtm", max_frequency=25).image
    naive = gpu_epsi.image(data, velocity[:48], 0.004, 15, 5, method="primaries", max_frequency=25).image
    profiles = [
        np.abs(hilbert(picture[18:34].mean(axis=0))) for picture in (gpu_epsi.read("out.sgy").samples, rtm, naive)
    ]
    assert all(abs(depth[profile[:50].argmax()] - 150) <= 15 for profile in profiles)
    inverted, _, ignored = (profile[63:70].max() / profile[:50].max() for profile in profiles)
    assert inverted < 0.7 * ignored, "inverting as if there were no multiples must leave more of the false reflector"


@pytest.mark.slow
def test_the_source_of_a_flat_earth_keeps_its_shape(layers):
    velocity = np.tile(np.interp(5.0 * np.arange(161), [130, 170, 380, 420], [1500, 1800, 1800, 2200]), (48, 1))
    result = gpu_epsi.image(layers.cubes()[0][:48, :48], velocity, 0.004, 15, 5, max_frequency=25)
    ricker = result.frequencies**2 * np.exp(-((result.frequencies / 20) ** 2))
    assert np.vdot(ricker, result.source).real > 0.95 * np.linalg.norm(ricker) * np.linalg.norm(result.source)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v / 1000, "km/s"),
        (lambda v: 0 * v, "positive"),
        (lambda v: v[:9], "cover"),
        (lambda v: v[:, :5], "cover"),
    ],
)
def test_bad_velocity_models_are_named(small, change, message):
    with pytest.raises(gpu_epsi.EpsiError, match=message):
        gpu_epsi.image(small.cubes()[0], change(np.full((40, 80), 1500.0)), 0.004, 15, 5)


def test_the_image_lies_on_the_velocity_s_own_grid(cli, layers):
    """The stations are 15 m apart. A step of 40 m needs the whole of the unsigned interval."""
    shot, receiver = streamer(8, 2, 24)
    Path("in").write_bytes(encode(layers.traces(shot, receiver)[0], record=shot, sx=15 * shot, gx=15 * receiver))
    images = []
    for step in (15, 5):
        x = np.arange(0, 466, step)
        velocity = 1500 + np.outer(x, np.arange(12) > 3)
        Path("v").write_bytes(encode(velocity, sx=x, gx=x, dt=40_000 - 65_536, binary=[(3217, "H", 40_000)]))
        assert cli("image", "in", "v", "out", "--method", "rtm", "--max-frequency", 10)[0] == 0
        images.append(gpu_epsi.read("out"))
    assert images[1].dt == 0.04 and relative_error(images[1].samples[::3], images[0].samples) < 0.02
