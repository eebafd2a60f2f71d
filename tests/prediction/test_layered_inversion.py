"""The layered inversion: its forward model, its fit, its multiples and its near gap."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
from scipy.ndimage import shift

import gpu_epsi
from gpu_epsi.pipeline import subtraction
from gpu_epsi.prediction import layered, layered_inversion
from gpu_epsi.prediction.near_traces import NearTraces
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS, RawPreset, model_raw
from gpu_epsi.wavefield.layered import LayeredEarth, Shallow, spike_spectra
from gpu_epsi.wavefield.scene import Tow
from tests.conftest import raw_gather
from tests.scenes import gathers_of, low_cut, scene_of
from tests.support import needed, relative_error, slow

segyio = needed("segyio")


def half_space(preset, velocity, density):
    """With the preset's own wavelet, and beds of no strength."""
    padded = 1024
    wavelet = scipy.fft.irfft(preset.source(1e-3 + 2j * np.pi * np.fft.rfftfreq(padded, preset.dt)))
    tow = preset.source_depth, preset.receiver_depth
    shallow = Shallow(2 * preset.water_depth / 1490, velocity, 1.0, density, *tow, preset.spacing, 1490, 0)
    edges, velocities = np.array([0, 20, 60]), np.array([1800.0, 2100.0])
    return LayeredEarth(
        shallow, preset.dt, edges, velocities, np.zeros(60), np.roll(wavelet, 10)[:250], -10, shallow.floor
    )


def inverted(line, **known):
    """The earth, and its relative residual."""
    scene = scene_of(line, **known)
    return layered_inversion._fitted(low_cut(gathers_of(line), scene), scene)


@pytest.mark.parametrize("name", ["shoal", "platform"])
def test_guided_waves_do_not_wrap_round_into_the_forward_model(name):
    preset = replace(RAW_PRESETS[name], beds=1, channels=30, samples=350)
    line, (_, velocity, density) = model_raw(preset), preset.layers()[0]
    near = NearTraces(gathers_of(line), scene_of(line))
    earth = half_space(preset, velocity, density / 1000)
    trial = near.trial(replace(earth, wavelet=earth.wavelet / np.abs(line.data).max()))
    assert np.linalg.norm(trial.residual) < 0.1, "half the damping leaves ten times as much"


def test_the_derivatives_are_those_of_the_forward_model(platform, rng):
    near, lowest = NearTraces(gathers_of(platform), scene_of(platform)), Shallow(*[-np.inf] * 9)
    earth = half_space(RAW_PRESETS["platform"], 1700, 1.8)
    earth = replace(earth, shallow=earth.shallow._replace(shear=400), reflectivity=rng.normal(0, 0.02, 60))
    unknowns, rows = layered_inversion._unknowns(earth), near.jacobian(near.trial(earth))
    steps = dict(enumerate([1e-4, 2, 10, 0.01, 0.05, 0.05, 0.2, 1, 0.1, 3, 3])) | {14: 0.003, 60: 0.003, 90: 0.003}
    for index, step in steps.items():
        change = step * (np.arange(len(unknowns)) == index)
        less, more = (
            near.trial(layered_inversion._earth_of(unknowns + sign * change, earth, lowest)).residual
            for sign in (-1, 1)
        )
        allowed = 0.15 if index == 7 else 0.05  # the water's velocity, to which grazing waves are not linear
        assert relative_error(rows[index], (less - more) / (2 * step)) < allowed, index


@pytest.mark.parametrize(("error", "velocity"), [(6, 1490), (-4, 1520), (0, 1465)])
def test_wrong_offsets_and_a_wrong_water_velocity_are_found(platform, error, velocity):
    found = inverted(replace(platform, offsets=platform.offsets + error), velocity=velocity, tow=Tow(5, 7))[0].shallow
    assert found.offset_error == pytest.approx(-error, abs=2) and found.water_velocity == pytest.approx(1490, abs=7)


def test_a_filter_would_only_spoil_the_layered_inversion_s_multiples(run_raw, monkeypatch):
    line = raw_gather("shoal")
    removed, summary = run_raw(line)
    assert summary["verdict"] == "good" and not summary["findings"]
    select = subtraction.select_models
    monkeypatch.setattr(
        subtraction,
        "select_models",
        lambda *given: [own._replace(filtered=True, suffices=False) for own in select(*given)],
    )
    assert line.attenuation(removed) > line.attenuation(run_raw(line)[0]) + 1


@pytest.mark.usefixtures("no_audit")
def test_an_earth_that_is_wrong_gets_a_filter(run_raw, platform, monkeypatch):
    multiples = layered.LayeredPrediction.multiples
    monkeypatch.setattr(layered.LayeredPrediction, "multiples", lambda *given: 1.6 * multiples(*given))
    assert platform.attenuation(run_raw(platform)[0]) > 13


def test_the_layered_inversion_finds_the_sea_floor_s_properties(platform):
    earth, residual = inverted(replace(platform, water_depth=np.array([86.0])))
    _, velocity, density = RAW_PRESETS["platform"].layers()[0]
    assert residual < 0.12 and earth.shallow.floor == pytest.approx(2 * 85 / 1490, abs=1e-3)
    assert earth.shallow.velocity * earth.shallow.density == pytest.approx(velocity * density / 1000, rel=0.1)


@pytest.mark.parametrize(("name", "count"), [slow("platform", 1), ("platform", 14), slow("slope", 1)])
@pytest.mark.usefixtures("no_audit")
def test_the_layered_inversion_is_worth_three_decibels(run_raw, name, count, monkeypatch):
    line = model_raw(name, count).recorded()
    found = line.attenuation(run_raw(line)[0])
    monkeypatch.setattr(layered_inversion, "LARGEST_RESIDUAL", 0)
    assert found > line.attenuation(run_raw(line)[0]) + 3


@pytest.mark.parametrize("seed", [0, slow(2)])
@pytest.mark.usefixtures("no_audit")
def test_the_layered_inversion_needs_no_tow_depths_in_very_shallow_water(run_raw, seed):
    preset = RawPreset(
        32, 87.5, 12.5, 64, 400, seed, 40, source_depth=4, receiver_depth=6, shear_ratio=0.2 + 0.1 * seed
    )
    line = model_raw(preset).recorded()
    stated, unstated = (line.attenuation(run_raw(line, depths=depths)[0]) for depths in (True, False))
    assert stated > 16 and unstated > stated - 1


@pytest.mark.usefixtures("no_audit")
def test_a_fit_that_starts_slowly_is_not_given_up_while_it_gains(run_raw):
    line = raw_gather("shoal", 3)
    line = replace(line, offsets=1.09 * line.offsets)
    assert line.attenuation(run_raw(line)[0]) > 10


@pytest.mark.usefixtures("no_audit")
def test_a_shallow_elastic_floor(run_raw):
    preset = replace(RAW_PRESETS["shoal"], beds=12, channels=48, samples=300)
    acoustic, nearly = model_raw(replace(preset, beds=1)), model_raw(replace(preset, beds=1, shear_ratio=0.02))
    assert relative_error(nearly.multiples, acoustic.multiples) < 0.02
    shallow = model_raw(replace(preset, shear_ratio=0.35)).recorded()
    assert shallow.attenuation(run_raw(shallow)[0]) > 6


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 24])
@pytest.mark.usefixtures("no_audit")
def test_an_elastic_floor(run_raw, count):
    line = model_raw(replace(RAW_PRESETS["platform"], shear_ratio=0.35), count).recorded()
    assert line.attenuation(run_raw(line)[0]) > 15


def gap_reflections(preset, shots):
    gap = replace(preset, near_offset=0.0, channels=10)
    line = model_raw(gap, shots)
    return replace(line, data=line.data - model_raw(gap, shots, layers=np.array([[100, 1490, 1000]])).data)


def test_reconstructed_traces_are_the_layered_inversion_s_with_headers_of_their_own(cli):
    preset = RAW_PRESETS["platform"]
    Path("in").write_bytes(model_raw(preset, 5).recorded(noise=0.05).segy())
    assert cli("run", "in", "out", "--reconstructed", "near")[0] == 0
    with segyio.open("near", ignore_geometry=True) as file:
        byte = {number: file.attributes(number)[:] for number in (1, 5, 9, 13, 37, 73, 81)}
    channel = np.tile(np.arange(10), 5)
    assert byte[1].tolist() == byte[5].tolist() == list(range(1, 51)) and (byte[13] == channel + 1).all()
    assert (byte[9] == np.arange(50) // 10 + 1).all() and (byte[73] - byte[81] == 1250 * channel).all()
    assert np.abs(byte[37] + 12.5 * channel).max() <= 0.5
    fired = gap_reflections(preset, 5).recorded(noise=0).data[2]  # the same seed gives each gun the same error
    assert score(gpu_epsi.read("near").samples[20:30], fired) > 18


def test_a_late_gun_s_reconstructed_traces_are_as_late(cli):
    preset, late = RAW_PRESETS["platform"], 6
    line, expected = model_raw(preset, 12), gap_reflections(preset, 1).data[0]
    data = line.data.copy()
    data[late] = shift(data[late], (0, 0.5), order=5)
    Path("in").write_bytes(line.segy(data))
    assert cli("run", "in", "out", "--reconstructed", "near")[0] == 0
    near = gpu_epsi.read("near").samples.reshape(12, 10, -1)
    assert score(near[late], shift(expected, (0, 0.5), order=5)) > 18 and score(near[late - 1], expected) > 18


@pytest.mark.parametrize("count", [1, 2, 49, 50, 907])
def test_the_spectra_of_spikes_are_their_direct_sums(rng, count):
    laplace, times, sizes = 0.8 + 0.7j * np.arange(count), rng.uniform(-0.1, 4, (3, 5)), rng.standard_normal((3, 5))
    expected = (sizes[..., None] * np.exp(-times[..., None] * laplace)).sum(axis=1)
    assert np.allclose(spike_spectra(laplace, times, sizes), expected, rtol=0, atol=1e-10)
