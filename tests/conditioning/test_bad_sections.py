"""Many bad traces side by side, hum on any number of them, and the holes that they leave."""

from dataclasses import replace

import numpy as np
import pytest

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.hum import tones
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.wavefield.edits import without_tones
from tests.properties import given, st
from tests.scenes import usually_removed
from tests.spoiling import CHANNEL, CHANNELS, SHOT, SHOTS, examined, solve, spoilt
from tests.support import relative_error, ricker

pytestmark = pytest.mark.usefixtures("no_audit")
PERIOD = 9.0  # samples, of a Ricker wavelet of 25 Hz
SECTIONS = {
    "near": CHANNEL < 5,
    "beside the near end": (CHANNEL >= 4) & (CHANNEL < 10),
    "long": (CHANNEL >= 8) & (CHANNEL < 20),
    "far": CHANNEL >= CHANNELS - 8,
    "from mid-line": (CHANNEL >= 8) & (CHANNEL < 16) & (SHOT > 12),
    "in one shot": (CHANNEL >= 5) & (CHANNEL < 17) & (SHOT == 12),
}


@pytest.fixture
def line(short_streamer):
    return short_streamer


def working_error(window, data, backend=None):
    backend, used = backend or host_backend(), window.geometry.trace[window.trusted]
    return relative_error(backend.download(window.read(backend))[window.trusted], data.reshape(-1, data.shape[2])[used])


def loss(line, data, bad):
    """In dB, on the good traces."""
    return score(line.solved.primaries[~bad], line.primaries[~bad]) - score(
        solve(data).primaries[~bad], line.primaries[~bad]
    )


@pytest.mark.parametrize("place", SECTIONS)
@pytest.mark.parametrize("fault", ["reversed", "weak", "strong", "humming", "noisy", "dead", "burst"])
def test_a_section_is_found_and_no_good_trace_is_blamed(line, rng, fault, place):
    bad = SECTIONS[place]
    if fault == "burst":
        data, fault = line.data.copy(), "noisy"
        data[bad, 150:160] += 5 * np.abs(data).max() * rng.standard_normal((bad.sum(), 10))
    else:
        data = spoilt(line.data, bad, fault)
    window = examined(data)[0]
    assert np.array_equal(window.edits.faults != 0, bad.ravel())
    assert len(window.edits.by_fault()[fault]) >= 0.95 * bad.sum()
    assert working_error(window, line.data) < 0.06


def test_a_section_that_is_a_little_weak_in_every_shot(line):
    window = examined(line.data * np.where(SECTIONS["long"], 0.7, 1)[..., None])[0]
    assert window.edits.by_fault()["weak"].tolist() == np.flatnonzero(SECTIONS["long"]).tolist()
    assert working_error(window, line.data) < 0.03


@pytest.mark.parametrize("seed", range(24))
def test_channels_that_all_differ_make_no_section(line, seed):
    gains = np.exp(np.random.default_rng(seed).normal(0, 0.15, (CHANNELS, 1)))
    edited = examined(line.data * gains)[0].edits.faults.reshape(SHOTS, CHANNELS) != 0
    assert not (edited[:, 2:] & edited[:, 1:-1] & edited[:, :-2]).any()


@pytest.mark.parametrize("sample", [0, 100, 255])
def test_the_largest_spike_is_no_bias(line, sample):
    data = line.data.copy()
    data[3, 0, sample] = 3e37
    window = examined(data)[0]
    assert list(window.edits.by_fault()) == ["spiky"] and working_error(window, line.data) < 1e-3


def humming(data, rng, levels):
    time = 0.004 * np.arange(data.shape[2])
    return data + sum(
        level * data.std() * np.sin(2 * np.pi * (hertz * time + rng.random((*data.shape[:2], 1))))
        for hertz, level in levels.items()
    ).astype(data.dtype)


@pytest.mark.parametrize("levels", [{50: 1}, {60: 30}, {16.7: 1, 50.1: 0.5}])
def test_hum_on_every_trace_is_taken_out_and_a_mute_stays(line, rng, backend, levels):
    unmuted = np.arange(line.data.shape[2]) >= 5
    window = examined(humming(line.data, rng, levels) * unmuted)[0]
    assert window.trusted.mean() > 0.98 and working_error(window, line.data * unmuted, backend) < 0.04
    assert not backend.download(window.read(backend))[:, :5].any()


def test_hum_on_every_trace_of_a_raw_line_costs_little(canyon, run_raw, rng):
    removed, summary = run_raw(canyon, humming(canyon.data, rng, {50: 1}))
    assert canyon.attenuation(removed) > canyon.attenuation(usually_removed(canyon)) - 0.5
    assert len(summary["edits"]["humming"]) > 0.95 * summary["traces"]


@given(st.floats(12, 110), st.floats(-1, 3), st.floats(0, 1))
def test_a_tone_is_taken_out_of_any_trace_and_ringing_is_left(hertz, exponent, phase):
    time = 0.004 * np.arange(400)
    trace = sum(ricker(time - arrival, 25) for arrival in (0.4, 0.53, 0.9))[None]
    wave = 10**exponent * np.sin(2 * np.pi * (hertz * time + phase))
    found = tones(trace + wave, PERIOD)
    assert np.abs(without_tones(host_backend(), trace + wave, found["trace"], found) - trace).max() < 0.02
    assert not len(tones(trace + 1e-9 + wave * np.exp(-time) * (time > 0.4), PERIOD))


FAILURES = {
    "two channels, early in the line": (CHANNEL >= 5) & (CHANNEL < 7) & (SHOT > 3),
    "the nearest, in mid-line": (CHANNEL == 0) & (SHOT > 12),
    "four channels, all along": (CHANNEL >= 7) & (CHANNEL < 11),
}


@pytest.mark.parametrize("place", FAILURES)
def test_channels_that_fail_cost_the_others_little(line, place):
    assert loss(line, line.data * ~FAILURES[place][..., None], FAILURES[place]) < 1


def test_a_noisy_section_of_a_raw_line(canyon, run_raw):
    bad = np.broadcast_to((np.arange(canyon.data.shape[1]) - 7) // 6 == 0, canyon.data.shape[:2])
    removed, good = run_raw(canyon, spoilt(canyon.data, bad, "noisy"))[0], ~bad[..., None]
    scored = replace(canyon, multiples=canyon.multiples * good)
    assert scored.attenuation(removed * good) > 12.5
    own = np.s_[14:28, 7:13, 130:]
    assert score(removed[own], canyon.multiples[own]) > 8
