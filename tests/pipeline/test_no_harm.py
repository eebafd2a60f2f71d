"""No input ends worse than it began."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from benchmarks.verdicts import SABOTAGES
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.conftest import raw_gather
from tests.scenes import depth_found, usually_removed

pytestmark = pytest.mark.usefixtures("no_audit")


def cut(line, channels, seconds):
    """So long after the first multiple."""
    samples = int((4 * line.water_depth[0] / 1490 + seconds) / line.dt)
    data, multiples = (part[:, :channels, :samples] for part in (line.data, line.multiples))
    return replace(line, data=data, multiples=multiples, offsets=line.offsets[:channels])


def error(line, output):
    """Against the primaries, over their own energy, with a gain of time."""
    primaries, gain = line.data - line.multiples, np.arange(output.shape[2])
    return np.sum((gain * (output - primaries)) ** 2) / np.sum((gain * primaries) ** 2)


@pytest.mark.parametrize("name", RAW_PRESETS)
@pytest.mark.parametrize("seconds", [0.12, 0.2, 0.4])
@pytest.mark.parametrize("seed", [0, 1])
def test_short_records_with_and_without_multiples(run_raw, name, seconds, seed):
    line = cut(raw_gather(name, seed), 36, seconds)
    assert not run_raw(line, line.data - line.multiples)[0].any()
    assert error(line, line.data - run_raw(line)[0]) <= error(line, line.data)


@pytest.mark.parametrize("name", RAW_PRESETS)
def test_a_second_pass(run_raw, name):
    line = raw_gather(name)
    once = line.data - usually_removed(line)
    assert error(line, once - run_raw(line, once)[0]) < 1.2 * error(line, once)


@pytest.mark.parametrize("name", ["platform", "slope"])
@pytest.mark.parametrize(("speed", "lag"), [(1490, 0.05), (1200, 0.04), (1000, 0.3)])
def test_a_mute_gets_no_multiples_and_costs_no_primaries(run_raw, name, speed, lag):
    line = raw_gather(name)
    mute = np.clip((line.dt * np.arange(line.data.shape[2]) - line.offsets[:, None] / speed - lag) / 0.03, 0, 1)
    line = replace(line, data=line.data * mute, multiples=line.multiples * mute)
    removed, summary = run_raw(line)
    assert "gun seems" not in str(summary["findings"]), "the mute's edge is no direct wave"
    assert not removed[0, mute == 0].any() and error(line, line.data - removed) <= error(line, line.data)


@pytest.mark.parametrize("name", RAW_PRESETS)
@pytest.mark.parametrize("depths", [True, False])
def test_gain_control_does_not_make_a_sea_floor_of_the_direct_wave(run_raw, name, depths):
    line, gain, _ = SABOTAGES["gain control"](raw_gather(name))
    removed, summary = run_raw(line, line.data * gain, depths)
    assert depth_found(summary) == pytest.approx(line.water_depth[0], rel=0.1)
    assert error(line, line.data - removed / gain) <= error(line, line.data)


def test_a_delay_that_changes_along_the_line(run_raw):
    line = model_raw(replace(RAW_PRESETS["basin"], channels=40), shots=10).recorded()

    def scored(starts):
        kept = starts[:, None, None] + np.arange(600)
        data, multiples = (np.take_along_axis(part, kept, axis=2) for part in (line.data, line.multiples))
        removed, summary = run_raw(replace(line, data=data), headers={"delay": np.repeat(4 * starts, 40)})
        assert not summary["edited_traces"]
        return score(removed, multiples)

    assert scored(np.repeat([200, 100], 5)) > max(scored(np.full(10, 200)) - 1, 12)


@pytest.mark.parametrize("name", RAW_PRESETS)
def test_subtracting_the_true_multiples_keeps_the_primaries(name):
    line = raw_gather(name)
    primaries, found = line.data - line.multiples, gpu_epsi.subtract(line.data, line.multiples, line.dt)
    time = line.dt * np.arange(line.data.shape[2])
    gain = time**2 * (time > np.hypot(4 * line.water_depth[0] / 1490, line.offsets[:, None] / 1150))
    assert np.vdot(gain * found, primaries) > 0.98 * np.vdot(gain * primaries, primaries)
