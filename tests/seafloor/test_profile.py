"""The sea floor under a line or one gather, from its reflection and its multiples."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.seafloor import profile
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.synthetic.relief import RELIEF_PRESETS, ReliefPreset, model_relief
from tests.scenes import conditioned, gathers_of, low_cut, scene_of, shots, usually_removed
from tests.support import slow

pytestmark = pytest.mark.usefixtures("no_audit")


def test_the_floor_is_found_along_the_line_and_behind_the_first_shot(canyon):
    (gathers, scene), preset = conditioned(shots(canyon, slice(20, None))), RELIEF_PRESETS["canyon"]
    x = np.arange(-300.0, 750, 25)
    error = scene.floor.at(gathers.positions[0] + x) - 2 * preset.floor(x + 20 * 25) / 1490
    assert np.ptp(preset.floor(np.array([200, 500]))) > 20 and np.sqrt(np.mean(error**2)) < 0.005


@pytest.mark.parametrize("relief", ["slope", "bump"])
def test_a_slight_relief_is_believed_only_if_the_gathers_show_it(relief):
    preset = RAW_PRESETS["platform"]
    level = model_raw(preset, shots=9)
    deeper = model_raw(replace(preset, water_depth=preset.water_depth + 5), shots=9, layers=preset.layers())
    deep = np.arange(9) > 4 if relief == "slope" else np.arange(9) == 4
    changing = replace(level, data=np.where(deep[:, None, None], deeper.data, level.data))
    for line, expected in ((level, True), (changing, False)):
        scene = scene_of(replace(line, water_depth=level.water_depth + 5 * deep))
        assert profile._is_level(low_cut(gathers_of(line.recorded()), scene), scene) == expected


@pytest.mark.parametrize(
    ("slope", "seed", "least", "gain"),
    # In the last, a level floor's filters take up nearly all of the dip.
    [(0.035, 6, 7, 5), slow(0.035, 1, 9, 1.5), slow(-0.02, 3, 9, 4), slow(0.02, 0, 10, 1.5), slow(-0.035, 2, 9.5, 0)],
)
def test_a_dipping_floor_under_one_gather(run_raw, monkeypatch, slope, seed, least, gain):
    class Sloping(ReliefPreset):
        def floor(self, x):
            return 330 + slope * x

    line = model_relief(Sloping((), 1, channels=64, samples=450, seed=seed)).recorded()
    gather, scene = conditioned(line)
    assert scene.under_shots(gather)[0] * 745 == pytest.approx(330, abs=6)  # a quarter of a period
    assert scene.floor.slope_at(gather.sources)[0].real * 745 == pytest.approx(slope, abs=0.008)
    assert not run_raw(line, line.data - line.multiples)[0].any()
    dipping = line.attenuation(run_raw(line)[0])
    monkeypatch.setattr(profile, "with_dip", lambda gather, scene: scene.floor)
    assert dipping > max(least, line.attenuation(run_raw(line)[0]) + gain)


@pytest.mark.parametrize("nearest", [2, -99])
def test_a_brief_record_s_floor_does_not_lock_on_to_a_primary(small, nearest):
    data, primaries = (cube[:20, :20, :150] for cube in small.cubes())
    kept = np.subtract.outer(np.arange(20), np.arange(20)) >= nearest
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, recorded=kept, settings=Settings(field=True))
    assert score(result.primaries[kept], primaries[kept]) >= score(data[kept], primaries[kept])


def test_a_stated_depth_on_a_slope_keeps_the_relief(canyon):
    free, sloping, level = (conditioned(canyon, water_depth=depth)[1].floor for depth in (None, 180, 500))
    assert np.array_equal(sloping.time, free.time)
    assert level.time.min() * 745 > 400, "a depth that the floor never has overrides the data"


@pytest.mark.slow
def test_a_stated_depth_on_a_slope_costs_nothing(canyon, run_raw):
    assert canyon.attenuation(run_raw(canyon, water_depth=180)[0]) > canyon.attenuation(usually_removed(canyon)) - 0.5
