"""A gun delay that no header states."""

import numpy as np
import pytest

from gpu_epsi.findings import Kind
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS
from tests.conftest import raw_gather
from tests.spoiling import examined, solve


@pytest.fixture
def line(short_streamer):
    return short_streamer


def delayed(data, samples):
    return np.pad(data, ((0, 0), (0, 0), (samples, 0))) if samples > 0 else data[..., -samples:]


@pytest.mark.parametrize("samples", [12, 30, -10])
@pytest.mark.parametrize("name", ["platform", "slope"])
def test_a_gun_delay_is_found_from_the_direct_wave(name, samples):
    raw = raw_gather(name)
    window, (finding,) = examined(delayed(raw.data, samples), RAW_PRESETS[name].spacing, raw.offsets[0])
    assert finding.kind is Kind.GUN_DELAY and "direct wave" in str(finding)
    assert -window.geometry.delay[0] == pytest.approx(0.004 * samples, abs=0.015)


def test_a_gun_delay_is_found_from_the_multiples_and_costs_nothing(line):
    result = solve(delayed(line.data, 25))
    assert "after time zero, by the multiples" in result.findings[0]
    assert score(result.primaries[..., 25:], line.primaries) > score(line.solved.primaries, line.primaries) - 1
    assert not examined(delayed(line.data, 25), editing=False)[1]
    assert [finding.kind for finding in examined(delayed(line.data, 25), mute=0.1)[1]] == [Kind.TIME_ZERO_DOUBTED]
