"""Whole raw lines with no flags: relief, the closed loop, uneven guns, and windows."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
from scipy.signal import savgol_filter

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning import equalise
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.equalise import differences
from gpu_epsi.findings import Kind, Nature
from gpu_epsi.operators.banded import BandedLayout, SeaFloorResponse
from gpu_epsi.pipeline import raw
from gpu_epsi.pipeline.sea_floor import find_water, is_level
from gpu_epsi.runtime import plan
from gpu_epsi.synthetic.modelling import model_line, score
from gpu_epsi.synthetic.presets import PRESETS
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.synthetic.relief import RELIEF_PRESETS, ReliefPreset, model_relief
from gpu_epsi.wavefield.water import Water
from tests.support import COMMAND, MPIEXEC, gathers_of, relative_error, slow, towed_mask

CPU = host_backend()


def shots(line, chosen, step=1):
    arrays = {name: getattr(line, name)[chosen] for name in ("data", "multiples", "water_depth")}
    return replace(line, **arrays, shot_spacing=step * line.shot_spacing)


def test_the_floor_s_response_is_a_mirror_source():
    """A line source one depth above a dipping floor, by the exact Hankel function, after one more bounce."""
    from scipy.special import hankel2

    stations, omega, dip = 5.0 * np.arange(400), 2 * np.pi * 40, np.radians(4)

    def distance(x):
        return 200 + (x - 1000) * np.sin(dip)

    response = SeaFloorResponse(CPU, stations, lambda x: 2 * distance(x) / 1500, 1500, 300)
    matrix = response.band(np.array([1j * omega]))[0][
        BandedLayout(CPU, 400, np.array([0]), np.array([0]), 0).cells(300)
    ]
    normal, source = np.array([-np.sin(dip), np.cos(dip)]), np.array([1000.0, 150.0])  # an upgoing wave from here
    mirrored = source * [1, -1]
    image = mirrored + 2 * (distance(1000) - normal @ (mirrored - [1000, 0])) * normal

    def field(point):
        return hankel2(0, omega / 1500 * np.hypot(stations - point[0], point[1]))

    assert relative_error((matrix @ field(source))[160:240], field(image)[160:240]) < 0.06


def test_a_line_with_relief_beats_srme_on_the_same_filled_data(canyon, run_raw):
    removed, summary = run_raw(canyon)
    found = canyon.attenuation(removed)
    assert found > 10 and summary["primaries_kept"] >= 0.9 and not summary["findings"]
    assert canyon.attenuation(run_raw(canyon, depths=False)[0]) > found - 1
    assert canyon.attenuation(run_raw(canyon, headers={"water_depth": 9000})[0]) > found - 1
    assert found > canyon.attenuation(run_raw(canyon, method="srme")[0]) + 1
    assert canyon.attenuation(run_raw(canyon, method="water-layer")[0]) > 7


def test_the_floor_is_found_along_the_line_and_behind_the_first_shot(canyon):
    gathers, preset = gathers_of(shots(canyon, slice(20, None))), RELIEF_PRESETS["canyon"]
    water = find_water(gathers, signal_band(gathers), np.zeros(36), Settings(), True, 12.5)
    x = np.arange(-300.0, 750, 25)
    error = water.floor_at(x) - 2 * preset.floor(x + 20 * 25) / 1490
    assert np.ptp(preset.floor(np.array([200, 500]))) > 20 and np.sqrt(np.mean(error**2)) < 0.005


@pytest.mark.parametrize("relief", ["slope", "bump"])
def test_a_slight_relief_is_believed_only_if_the_gathers_show_it(relief):
    preset = RAW_PRESETS["platform"]
    level = model_raw(preset, shots=9)
    deeper = model_raw(replace(preset, water_depth=preset.water_depth + 5), shots=9, layers=preset.layers())
    deep = np.arange(9) > 4 if relief == "slope" else np.arange(9) == 4
    changing = replace(level, data=np.where(deep[:, None, None], deeper.data, level.data))
    floor = 2 * (level.water_depth + 5 * deep) / 1490
    for line, expected in ((level, True), (changing, False)):
        gathers = low_cut(gathers_of(line.recorded()))
        assert is_level(gathers, Water(floor, profile=(gathers.positions, floor)), signal_band(gathers)) == expected


@pytest.mark.slow
def test_coarse_shots_and_groups_and_missing_shots(canyon, run_raw):
    full = canyon.attenuation(run_raw(canyon)[0])
    sparse = shots(canyon, slice(None, None, 2), step=2)
    coarse = replace(canyon, data=canyon.data[:, ::2], multiples=canyon.multiples[:, ::2], offsets=canyon.offsets[::2])
    assert all(line.attenuation(run_raw(line)[0]) > full - 2.5 for line in (sparse, coarse))
    present = ~np.isin(np.arange(56), (17, 30, 31))[:, None, None]
    holes = replace(canyon, data=canyon.data * present, multiples=canyon.multiples * present)
    assert holes.attenuation(run_raw(holes)[0]) > full - 1.5


def test_a_line_without_multiples_comes_back_unchanged(canyon, run_raw):
    removed, summary = run_raw(canyon, canyon.data - canyon.multiples)
    assert not removed.any() and Kind.NO_MULTIPLES.value in summary["findings"]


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
    gathers = gathers_of(uneven)
    band = signal_band(gathers)
    found = differences(gathers, Water(2 * uneven.water_depth / 1490), band)
    for measured, true in (
        (np.log(found.guns), np.log(guns)),
        (np.log(found.channels), np.log(channels)),
        (found.delay, delays),
    ):
        assert np.std(np.diff(measured - true)) < 0.4 * np.std(np.diff(true))
    assert uneven.attenuation(run_raw(uneven)[0]) > canyon.attenuation(run_raw(canyon)[0]) - 1.5


def test_guided_waves_are_not_taken_for_differences_between_channels():
    gathers = low_cut(gathers_of(model_raw("shoal", 9)))
    found = differences(gathers, Water(np.full(9, 2 * 40 / 1490)), signal_band(gathers))
    assert np.log(found.channels).std() < 0.02


def test_receivers_behind_the_first_shot_get_filters_of_their_own(canyon, run_raw, monkeypatch):
    apart = canyon.attenuation(run_raw(canyon)[0])
    monkeypatch.setattr(raw, "FEWEST_OUTSIDE", np.inf)
    assert apart > canyon.attenuation(run_raw(canyon)[0]) + 0.2


@pytest.mark.parametrize("direct_wave", [True, False])
def test_relief_is_not_taken_for_errors_in_firing_time(quiet_canyon, direct_wave):
    line = shots(quiet_canyon, slice(None, None, 2), step=2)
    gathers, water = gathers_of(line), Water(2 * line.water_depth / 1490)
    if not direct_wave:
        gathers = gathers.holding(gathers.traces * (gathers.time > water.arrival(gathers)[..., None] - 0.04))
    assert np.abs(differences(gathers, water, signal_band(gathers)).delay).max() < 0.1


@pytest.mark.slow
def test_multiples_that_arrive_early_up_a_steep_slope(run_raw):
    line = model_relief(ReliefPreset((130, 400), shots=44, channels=32, samples=340, near=6, seed=5)).recorded()
    assert line.attenuation(run_raw(line, depths=False)[0]) > 6
    assert not run_raw(line, line.data - line.multiples)[0].any()


@pytest.mark.parametrize("count", [9, 10, 17, 40])
def test_the_trend_is_scipy_s(rng, count):
    values = rng.standard_normal(count)
    assert np.allclose(equalise._trend(values[:, None])[:, 0], savgol_filter(values, min(17, count - 1 + count % 2), 2))


@pytest.mark.parametrize(("slope", "seed"), [(0.035, 1), slow(-0.035, 2), slow(0.02, 0)])
def test_a_dipping_floor_under_one_gather(run_raw, monkeypatch, slope, seed):
    class Sloping(ReliefPreset):
        def floor(self, x):
            return 330 + slope * x

    line = model_relief(Sloping((), 1, channels=64, samples=450, seed=seed)).recorded()
    gathers = low_cut(gathers_of(line))
    water = find_water(gathers, signal_band(gathers), np.zeros(1), Settings(), True, 12.5)
    assert water.floor[0] * 745 == pytest.approx(330, abs=6)  # a quarter of a period
    assert -water.dip * 745 == pytest.approx(slope, abs=0.008)
    assert not run_raw(line, line.data - line.multiples)[0].any()
    dipping = line.attenuation(run_raw(line)[0])
    monkeypatch.setattr("gpu_epsi.pipeline.sea_floor.find_dip", lambda gather, water, band: water)
    assert dipping > max(5, line.attenuation(run_raw(line)[0]) + 1.5)


@pytest.mark.parametrize(
    ("tops", "samples"), [((150, 275), 175), ((150, 288), 175), ((150, 300, 480), 200), ((190, 380), 200)]
)
def test_a_primary_just_before_each_multiple_is_not_taken_for_it(tops, samples):
    layers = tuple(layer._replace(top=top) for layer, top in zip(PRESETS["layers"].layers, tops))
    data, primaries = model_line(
        replace(PRESETS["layers"], layers=layers, samples=samples, stations=40, depth=tops[-1] + 70)
    ).cubes()
    for part, geometry in ((np.s_[:], {}), (np.s_[:1, 4:], {"near_offset": 60})):
        result = gpu_epsi.estimate_primaries(data[part], 0.004, 15, **geometry)
        assert score(result.primaries, primaries[part]) >= score(data[part], primaries[part])
        assert result.multiples.any() or Kind.UNREVERSED.value in result.findings


@pytest.mark.parametrize("nearest", [2, -99])
def test_a_brief_record_s_floor_does_not_lock_on_to_a_primary(small, nearest):
    data, primaries = (cube[:20, :20, :150] for cube in small.cubes())
    kept = np.subtract.outer(np.arange(20), np.arange(20)) >= nearest
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, recorded=kept, settings=Settings(field=True))
    assert score(result.primaries[kept], primaries[kept]) >= score(data[kept], primaries[kept])


def test_the_polarity_does_not_overrule_a_line_with_structure(shelf):
    (data, primaries), towed = shelf.cubes(), towed_mask(64, 7, 48, 1)
    result = gpu_epsi.estimate_primaries(data, 0.004, 12.5, recorded=towed, settings=Settings(gaps="relinearize"))
    assert score(result.primaries[towed], primaries[towed]) > 17.5


@pytest.mark.slow
def test_windows_leave_no_seam_and_ranks_and_checkpoints_change_nothing(deepening, cli, monkeypatch):
    Path("in").write_bytes(deepening.segy(depths=False))
    command = ["run", "in", "out", "--checkpoint", "saved", "--summary", "s"]
    assert cli(*command)[0] == 0 and json.loads(Path("s").read_text())["pieces"] > 2
    out = gpu_epsi.read("out").samples
    removed = deepening.data - out.reshape(deepening.data.shape)
    Path("saved/piece-0001.npz").unlink()
    status, _, messages = cli(*command)
    assert status == 0 and "Resumed piece-0000" in messages and relative_error(gpu_epsi.read("out").samples, out) < 1e-6
    if MPIEXEC:
        subprocess.run([MPIEXEC, "-n", "2", *COMMAND, "run", "in", "shared"], check=True, timeout=300)
        assert relative_error(gpu_epsi.read("shared").samples, out) < 1e-4
    assert deepening.attenuation(removed) > 9

    def jumps(removed):
        """Of the error from shot to shot, over its neighbours'."""
        error = (removed - deepening.multiples)[..., 100:] * np.arange(100, removed.shape[2])
        step = np.linalg.norm(np.diff(error, axis=0), axis=(1, 2))
        return step[12:-2] / (step[10:-4] + step[11:-3] + step[13:-1] + step[14:]) * 4

    monkeypatch.setattr(plan, "HANDOVER", 1e-3)
    assert cli("run", "in", "abrupt")[0] == 0
    abrupt = deepening.data - gpu_epsi.read("abrupt").samples.reshape(removed.shape)
    seam = (jumps(abrupt) / jumps(removed)).argmax()  # an odd gun makes a jump in both
    assert (
        jumps(removed)[seam] < 1.4 < jumps(abrupt)[seam] and (jumps(removed) < 1.3 * np.maximum(jumps(abrupt), 1)).all()
    )


@pytest.mark.slow
def test_the_memory_plan_covers_raw_lines(deepening, cli):
    Path("in").write_bytes(deepening.segy())
    estimate = json.loads(cli("info", "in", "--json")[1])["memory"]
    assert cli("run", "in", "out", "--max-memory", estimate["cpu_bytes"] - 10**7, "--summary", "s")[0] == 0
    assert json.loads(Path("s").read_text())["pieces"] > estimate["pieces"]
    assert "--max-memory allows" in cli("run", "in", "out", "--max-memory", "350M")[2]


@pytest.mark.parametrize(
    "flags", [slow("--method water-layer"), "--direct direct --impulse-response g --iterations 10"]
)
def test_the_report_and_the_other_outputs_of_a_raw_line(canyon, cli, flags):
    line = shots(canyon, slice(16))
    Path("in").write_bytes(line.segy())
    assert cli("run", "in", "out", "--report", "page.html", *flags.split())[0] == 0
    assert all(words in Path("page.html").read_text() for words in ("raw records", "sea floor was found", "survived"))
    if "--direct" in flags:
        early = np.s_[:, :12, 36:66]  # the sea floor's reflection
        direct = gpu_epsi.read("direct").samples.reshape(line.data.shape)
        assert score(direct[early], line.data[early]) > 3 and gpu_epsi.read("g").samples.any()


@pytest.mark.slow
def test_a_stated_depth_on_a_slope_keeps_the_relief(canyon, run_raw):
    assert canyon.attenuation(run_raw(canyon, water_depth=180)[0]) > canyon.attenuation(run_raw(canyon)[0]) - 0.5
    gathers = gathers_of(canyon)
    level = find_water(gathers, signal_band(gathers), np.zeros(56), Settings(water_depth=500), True, 12.5)
    assert level.floor.min() * 745 > 400, "a depth that the floor never has overrides the data"


def test_each_shot_is_held_back_among_its_own_guided_waves(canyon):
    gathers, floor = gathers_of(canyon), 2 * canyon.water_depth / 1490
    band, water = signal_band(gathers), Water(floor, profile=(gathers.positions, floor))
    wrong = -gathers.traces  # subtracting it raises the energy everywhere
    together = raw._held_back(gathers, wrong, water, band)
    for shot in (10, 35, 55):
        one = np.array([shot])
        alone = raw._held_back(gathers.shots(one), wrong[one], water.shots(one), band)
        assert relative_error(together[one], alone) < 1e-4 < relative_error(alone, wrong[one])


@pytest.mark.parametrize(("noise", "nature"), [slow(0, Nature.DIRECT_WAVE), (0.04, Nature.POOR_CLEAN_FIT)])
def test_a_faint_direct_wave_shows_a_raw_line_or_at_least_gives_it_the_windows_of_one(cli, rng, noise, nature):
    line = model_raw(replace(RAW_PRESETS["slope"], samples=400, channels=24), 6).recorded()
    early, peak = line.dt * np.arange(400) < 0.4, np.abs(line.data[..., 100:]).max()
    data = line.data * np.where(early, 0.1 * peak / np.abs(line.data[..., early]).max(), 1)
    Path("in").write_bytes(line.segy(data + noise * peak * early * rng.standard_normal(data.shape), depths=False))
    status, _, messages = cli("run", "in", "out", "--checkpoint", "saved")
    assert status == 0 and nature.value in messages
    assert json.loads(Path("saved/manifest.json").read_text())["pieces"]["by_shot"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("depths", [slow(True), False])
@pytest.mark.parametrize("case", ["white noise", "ends before the floor"])
def test_a_line_that_cannot_hold_multiples_comes_back_unchanged(canyon, run_raw, rng, case, depths):
    data = rng.standard_normal(canyon.data[:12].shape) if case == "white noise" else canyon.data[:12, :, :40]
    removed, summary = run_raw(replace(canyon, data=data, water_depth=canyon.water_depth[:12]), depths=depths)
    assert not removed.any() and any("No surface multiples" in finding for finding in summary["findings"])
