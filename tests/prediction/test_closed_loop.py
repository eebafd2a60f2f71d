"""The closed loop, against finite-difference data."""

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.pipeline import driver
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.prediction import closed_loop
from gpu_epsi.prediction.newton import WaveletSteps
from gpu_epsi.surfaces.line import Line
from gpu_epsi.surfaces.stations import Grid
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.passband import Passband
from gpu_epsi.wavefield.scene import Scene, SeaFloor
from tests.scenes import CPU
from tests.support import relative_error, ricker, towed_mask

pytestmark = pytest.mark.usefixtures("no_audit")


def piloted(data, dx, recorded=None):
    line, job = surveyed(data, 0.004, dx, recorded).line, Job(Settings(), CPU)
    return driver.updated(driver.begun(line, sounded(line, job.settings, CPU), job)[1], job.method.calibration, job)


@pytest.mark.parametrize(("recorded", "gain"), [("towed", 2), ("both sides", 0.7), ("one gather", 0.7)])
def test_the_loop_gives_the_gap_better_multiples_than_moveout_does(shelf, monkeypatch, recorded, gain):
    (data, primaries), (shot, receiver) = shelf.cubes(), np.indices((64, 64))
    mask = np.abs(shot - receiver) >= 6 if recorded == "both sides" else towed_mask(64, 6, 48)
    gap, geometry = (np.abs(shot - receiver) < 6) & (shot > 20) & (shot < 56), {"recorded": mask}
    if recorded == "one gather":
        data, primaries = (cube[63:, :14:-1] for cube in (data, primaries))
        gap, geometry = np.arange(49)[None] < 6, {"recorded": np.arange(49)[None] >= 6, "near_offset": 0}

    monkeypatch.setattr("gpu_epsi.wavefield.scene.FEW_EVENTS", 0)  # the line is brief, to be quick

    def multiples_in_the_gap():
        filled = gpu_epsi.estimate_primaries(data, 0.004, shelf.preset.dx, **geometry).filled
        return score((filled - primaries)[gap][:, 55:], (data - primaries)[gap][:, 55:])

    closed = multiples_in_the_gap()
    monkeypatch.setattr(closed_loop, "EXPLAINS", np.inf)
    assert closed > multiples_in_the_gap() + gain


def test_a_rebuilt_surface_still_holds_what_was_recorded(small):
    state = piloted(small.cubes()[0], 15, towed_mask(40, 4, 30, 2))
    surface, line = state.surface, state.surface.wanted
    rebuilt = surface.closure(state.wavelet, line).rebuilt(state.wavelet)
    before, after = (own.near_gap(line, line.offsets)[line.live] for own in (surface, rebuilt))
    assert 0 < relative_error(after, before) < 0.02


def test_newton_s_steps_mend_a_wavelet_that_is_too_strong_and_has_an_echo(small):
    data, primaries = small.cubes()
    state = piloted(data, 15)
    surface, good = state.surface, state.wavelet
    steps = WaveletSteps(surface.wanted, surface.scene)
    wavelet = spoilt = good._replace(samples=1.3 * (good.samples + 0.25 * np.roll(good.samples, 14)))
    for _ in range(4):
        wavelet = steps.mended(wavelet, surface.closure(wavelet, steps.shots).multiples)[0]
    true = (data - primaries) / np.abs(data).max()
    before, after = (score(surface.multiples(own)(surface.wanted)[:, ::-1], true) for own in (spoilt, wavelet))
    assert after > before + 3.5


@pytest.mark.parametrize("lost", [[], [7]])
def test_diffractions_between_coarse_shots_are_dealiased(monkeypatch, lost):
    offsets, time = 12.5 * np.arange(40), 0.004 * np.arange(260)

    def gathers(shots):
        ends = shots[:, None], shots[:, None] - offsets
        arrivals = (sum(np.hypot(end - x, z) for end in ends) / 1500 for x, z in ((0, 450), (650, 520)))
        traces = sum(ricker(time - arrival[..., None], 25) for arrival in arrivals).astype(np.float32)
        return Gathers.on_line(CPU, traces, 0.004, offsets, shots)

    recorded, missing = gathers(np.delete(37.5 * np.arange(26), lost)), gathers(12.5 + 37.5 * np.arange(10, 22))
    scene = Scene(Passband(0.04, 3, 70), SeaFloor.plane(0, 0.2), point_source=False, direct_wave=False)

    def filled():
        traces = Line(recorded, recorded, scene, Grid(12.5)).near_gap(missing, missing.offsets)
        return score(traces[:, :28], missing.traces[:, :28])

    found = filled()
    monkeypatch.setattr("gpu_epsi.infill.sections.UNALIASED_SHOTS", np.inf)
    assert found > max(10, filled() + 6)
