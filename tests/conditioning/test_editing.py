"""Bad traces are found, kept out of the prediction, and still lose their own multiples."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import get_ident

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d, median_filter, uniform_filter1d

from gpu_epsi.backends import host
from gpu_epsi.backends.loops.statistics import running_medians
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.comparison import Sequence
from gpu_epsi.conditioning.glitches import biases, without_spikes
from gpu_epsi.findings import Kind
from gpu_epsi.pipeline import preparation
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.wavefield.edits import Fault
from tests.conftest import raw_gather
from tests.properties import given, st
from tests.scenes import usually_removed
from tests.spoiling import CHANNEL, CHANNELS, SHOT, SHOTS, examined, solve, spoilt
from tests.support import relative_error, ricker, streamer

pytestmark = pytest.mark.usefixtures("no_audit")
PLACES = {
    "a channel": CHANNEL == 9,
    "the nearest channel": CHANNEL == 0,
    "four channels in a row": (CHANNEL >= 14) & (CHANNEL < 18),
    "a shot": SHOT == 12,
    "scattered traces": np.random.default_rng(3).random(SHOT.shape) < 0.04,
}


@pytest.fixture
def line(short_streamer):
    return short_streamer


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("fault", ["reversed", "weak", "strong", "biased", "spiky", "noisy", "humming", "dead"])
def test_each_fault_is_found_where_it_is_and_mended_or_left_out(line, fault, place):
    window, findings = examined(spoilt(line.data, PLACES[place], fault))
    name = "misfired" if (fault, place) == ("dead", "a shot") else fault
    bad, edited = PLACES[place].ravel(), window.edits.faults != 0
    assert bad[window.edits.by_fault()[name]].sum() >= 0.9 * bad.sum() and (edited & ~bad).sum() <= 1
    assert [finding.kind for finding in findings] == [Kind.EDITED] and name in str(findings[0])
    used = window.geometry.trace[window.trusted]
    assert relative_error(window.read(host_backend())[window.trusted], line.data.reshape(len(bad), -1)[used]) < 0.04


@pytest.mark.parametrize(
    ("fault", "factor"), [("reversed", -1), ("weak", 0.03), ("spiky", 1), ("humming", 1), ("noisy", 1), ("dead", 0)]
)
def test_good_traces_lose_nothing_and_a_bad_one_loses_its_multiples(line, fault, factor):
    bad = PLACES["a channel"]
    data = spoilt(line.data, bad, fault)
    before, result = data.copy(), solve(data)
    clean = score(line.solved.primaries[~bad], line.primaries[~bad])
    assert score(result.primaries[~bad], line.primaries[~bad]) > clean - 0.5
    assert np.array_equal(data, before) and np.array_equal(result.primaries, data - result.multiples)
    expected = factor * line.solved.multiples[bad]
    assert np.linalg.norm(result.multiples[bad] - expected) <= 0.15 * np.linalg.norm(expected)
    assert result.edited_traces == tuple((shot, 9) for shot in range(SHOTS))


def test_without_editing_a_spike_is_trusted(line):
    data = spoilt(line.data, PLACES["scattered traces"], "spiky")
    good, result = ~PLACES["scattered traces"], solve(data, editing=False)
    assert not result.edited_traces
    assert (
        score(result.primaries[good], line.primaries[good])
        < score(line.solved.primaries[good], line.primaries[good]) - 3
    )


def test_a_long_noisy_section_spikes_everywhere_and_a_late_shot(line):
    section = (CHANNEL >= 15) & (CHANNEL < 27)
    assert (examined(spoilt(line.data, section, "noisy"))[0].edits.faults != 0).reshape(section.shape)[
        section
    ].mean() > 0.95
    assert relative_error(examined(spoilt(line.data, SHOT >= 0, "spiky"))[0].read(host_backend()), line.data) < 0.02
    late = line.data.copy()
    late[12] = np.roll(late[12], 14, axis=1)
    assert examined(late)[0].edits.by_fault()["misfired"].tolist() == list(range(12 * CHANNELS, 13 * CHANNELS))


def test_clean_lines_have_no_trace_edited_and_no_delay(line, shelf, layers, canyon, rng):
    noisy = line.data + 0.3 * line.data.std() * rng.standard_normal(line.data.shape)
    at_the_gun = model_raw(replace(RAW_PRESETS["platform"], near_offset=0.0), 8).recorded()
    gathers = [raw_gather(name, seed) for name in RAW_PRESETS for seed in (0, 1)]
    for raw in (canyon, at_the_gun, *gathers):
        assert not examined(raw.data, raw.offsets[1] - raw.offsets[0], raw.offsets[0], 25)[1]
    assert not examined(noisy)[1] and not line.solved.edited_traces
    assert not any(
        examined(cube, model.preset.dx, None, None)[1] for model in (shelf, layers) for cube in model.cubes()
    )


@pytest.mark.parametrize("growth, edited", [(1.5, False), (30, True)])
def test_a_focus_at_the_end_of_the_spread_is_no_noise(line, growth, edited):
    size = 0.4 * np.abs(line.data).max() * growth ** -np.hypot(SHOT - 12.0, CHANNEL)
    assert bool(examined(line.data + size[..., None] * ricker(0.004 * np.arange(256) - 0.85, 25))[1]) == edited


def test_a_raw_line_with_many_faults(canyon, run_raw):
    shot, channel = np.indices(canyon.data.shape[:2])
    faults = {
        "reversed": channel == 20,
        "noisy": (channel == 7) | (shot == 30),
        "spiky": shot == 22,
        "dead": shot == 40,
    }
    data = canyon.data
    for fault, where in faults.items():
        data = spoilt(data, where, fault)
    good = ~np.any(list(faults.values()), axis=0)[..., None]
    removed, summary = run_raw(canyon, data)
    scored = replace(canyon, multiples=canyon.multiples * good)
    assert scored.attenuation(removed * good) > scored.attenuation(usually_removed(canyon) * good) - 1
    assert set(np.flatnonzero(~good) + 1) <= set(summary["edited_traces"]) and not removed[40].any()
    assert {"reversed", "noisy", "spiky", "misfired"} <= set(summary["edits"])
    late = np.s_[..., 130:]
    assert score(removed[14:28, 20][late], -canyon.multiples[14:28, 20][late]) > 6
    assert score(removed[14:28, 7][late], canyon.multiples[14:28, 7][late]) > 6
    assert score(removed[30, 8:19][late], canyon.multiples[30, 8:19][late]) > 3


def test_the_command_says_what_it_found(platform, cli):
    data = spoilt(platform.data, np.arange(84)[None] == 30, "humming")
    Path("in").write_bytes(platform.segy(data))
    status, _, messages = cli("run", "in", "out", "--summary", "s", "--report", "page.html")
    assert status == 0 and "1 humming" in messages and "1 humming" in cli("info", "in")[1]
    assert json.loads(Path("s").read_text())["edited_traces"] == [31] and "1 humming" in Path("page.html").read_text()
    assert "humming" not in cli("run", "in", "out", "--no-editing", "--summary", "s")[2]
    assert json.loads(Path("s").read_text())["edited_traces"] == []


def test_gain_control_is_seen_in_the_samples(platform):
    levelled = platform.data / np.sqrt(uniform_filter1d(platform.data.astype(float) ** 2, 80).clip(1e-30))
    assert Kind.GAIN_CONTROL in [finding.kind for finding in examined(levelled, near=125)[1]]


@given(st.integers(0, 199), st.floats(-30, 30), st.floats(-5, 5))
def test_a_spike_and_a_bias_are_taken_out_of_any_trace(sample, exponent, bias):
    trace = sum(ricker(0.004 * np.arange(200) - time, 25) for time in (0.2, 0.33, 0.6))[None]
    spiky = trace + (np.arange(200) == sample) * (2 + 10**exponent)
    assert np.abs(without_spikes(spiky) - trace).max() < 0.1 and np.array_equal(without_spikes(trace), trace)
    assert biases(trace + bias)[0] == pytest.approx(bias, abs=0.02)


@pytest.mark.parametrize("shape", [(700,), (700, 13)])
def test_running_medians_are_scipy_s_within_each_group(rng, shape):
    values, edges = rng.standard_normal(shape).astype("f4"), np.array([0, 12, 400, 700])
    first, last = (np.repeat(ends, np.diff(edges)) for ends in (edges[:-1], edges[1:] - 1))
    expected = [median_filter(part, 11, mode="mirror", axes=0) for part in np.split(values, edges[1:-1])]
    assert np.array_equal(running_medians(values, first, last, 5), np.concatenate(expected))
    values[100:103] = np.nan
    assert np.array_equal(running_medians(values, first, last, 5)[97], np.sort(values[92:100], axis=0)[3])


@pytest.mark.parametrize("channel", [0, 1, 12])
def test_a_channel_that_is_a_little_weak_in_every_shot(line, channel):
    window = examined(line.data * np.where(channel == CHANNEL, 0.75, 1)[..., None])[0]
    assert window.edits.by_fault()["weak"].tolist() == np.flatnonzero(channel == CHANNEL).tolist()
    assert relative_error(window.read(host_backend()), line.data) < 0.015


def test_a_small_bias_and_swell(line):
    assert (
        relative_error(examined(line.data + 0.01 * np.abs(line.data).max())[0].read(host_backend()), line.data) < 0.02
    )
    swell = (
        3 * line.data.std() * np.sin(0.05 * np.arange(line.data.shape[2]) + SHOT[..., None]) * (CHANNEL == 4)[..., None]
    )
    assert examined(line.data + swell)[0].edits.by_fault()["noisy"].tolist() == np.flatnonzero(CHANNEL == 4).tolist()


def test_the_near_gap_does_not_inherit_the_nearest_channel_s_fault(line):
    near = solve(spoilt(line.data, PLACES["the nearest channel"], "reversed")).reconstructed
    assert relative_error(near, line.solved.reconstructed) < 0.01


@pytest.mark.parametrize("samples", [70, 90, 110, 130])
def test_events_that_run_off_the_record_s_end_are_no_faults(shelf, layers, samples):
    assert not any(
        examined(model.cubes()[0][..., :samples], model.preset.dx, None, None)[1] for model in (shelf, layers)
    )


@given(st.integers(0, 999))
def test_running_medians_at_a_few_positions_are_those_of_all(seed):
    rng = np.random.default_rng(seed)
    sequence, values = Sequence.of(rng.integers(0, 6, 150), rng.random(150)), rng.random((150, 3), np.float32)
    positions = np.flatnonzero(rng.random(150) < 0.02)
    assert np.array_equal(sequence.running_at(values, 10, positions), sequence.running(values, 10)[positions])


def test_threads_that_share_the_blocks_find_what_one_finds(small, monkeypatch):
    shots, channels = 5 * preparation.BLOCK_SHOTS, 21
    data = small.traces(*streamer(shots, 4, 3 + channels))[0].reshape(shots, channels, -1)
    turned, spiky = np.random.default_rng(5).random((2, shots, channels)) < 0.01
    data, edit_block, workers = spoilt(spoilt(data, turned, "reversed"), spiky, "spiky"), preparation._edit_block, set()
    monkeypatch.setattr(preparation, "BLOCK_TRACES", 1)
    monkeypatch.setattr(preparation, "_edit_block", lambda *given: workers.add(get_ident()) or edit_block(*given))

    def edits(threads):
        with ThreadPoolExecutor(threads) as pool:
            monkeypatch.setattr(host, "_pool", lambda *_: (pool, threads))
            return examined(data, 15, 60, 15)[0].edits

    alone, shared = edits(1), edits(3)
    assert len(workers) > 1 and np.array_equal(alone.faults != 0, (turned | spiky).ravel())
    for name in ("faults", "gain", "bias", "spikes"):
        assert np.array_equal(getattr(shared, name), getattr(alone, name))


def test_a_reversed_trace_that_ends_in_its_first_arrival_does_no_harm(line):
    data, far = line.data[..., :96].copy(), CHANNELS - 2
    expected = solve(data).multiples
    data[:, far] *= -1
    assert np.linalg.norm(solve(data).multiples - expected) <= 0.05 * np.linalg.norm(expected)


def test_a_record_that_ends_before_it_can_fall_shows_no_gain_control(rng):
    """Deep water and a short record: all its arrivals come within a factor of two in time."""
    time = 0.004 * np.arange(500)
    data = gaussian_filter1d(rng.standard_normal((1, 40, 500)), 1.5) * (time > 1.1) / np.maximum(time, 1.1)
    assert Kind.GAIN_CONTROL not in [finding.kind for finding in examined(data, near=125)[1]]


@pytest.mark.parametrize(("speed", "strength"), [(2500, 1), (-1600, 0.5), (8000, 5)])
def test_another_vessel_s_shots_leave_the_working_copy(short_streamer, rng, speed, strength):
    clean, crossed = short_streamer.data, slice(11, 15)
    time = 0.004 * np.arange(clean.shape[2])
    arrival = rng.uniform(0.25, 0.75, (4, 1, 1)) * time[-1] + 12.5 * (np.arange(CHANNELS)[:, None] - 15) / speed
    data = clean.copy()
    data[crossed] += strength * np.abs(clean).max() * ricker(time - arrival, 25)
    line = examined(data)[0]
    faults = line.edits.faults.reshape(SHOTS, CHANNELS)
    assert (faults[crossed] == Fault.INTERFERED).mean() > 0.9 and not np.delete(faults, crossed, 0).any()
    found = line.read(host_backend()).reshape(clean.shape)
    assert relative_error(data - found, data - clean) < 0.2


def test_a_wavelet_that_reaches_nyquist_is_no_spike(short_streamer):
    assert not examined(short_streamer.data[..., ::3].copy())[0].edits.faults.any()
