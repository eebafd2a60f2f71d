"""Holes in a gather, missing shots and the near gap."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.infill import sections
from gpu_epsi.infill.dense import dense_side
from gpu_epsi.infill.holes import bridge, bridge_along
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.passband import Passband
from gpu_epsi.wavefield.scene import Scene, SeaFloor
from tests.conftest import raw_gather
from tests.scenes import CPU, gathers_of, scene_of
from tests.support import relative_error, ricker, towed_mask

pytestmark = pytest.mark.usefixtures("no_audit")


def test_missing_shots_are_bridged_along_each_event_s_own_dip(backend):
    places, time = 12.5 * np.arange(20), 0.004 * np.arange(200)
    true = sum(ricker(time - start - slope * places[:, None], 25) for start, slope in ((0.2, 3e-4), (0.6, -2e-4)))
    hole = (places > 90) & (places < 160)
    traces, scene = backend.upload(true * ~hole[:, None]), Scene(Passband(0.04, 3, 70), SeaFloor.plane(0, 0.2))
    like, out = Gathers.on_line(backend, traces[None], 0.004, places, np.zeros(1)), traces.copy()
    bridge_along(like, scene, traces[None], np.where(hole, np.nan, places)[None], places[None], out[None])
    assert score(backend.download(out)[hole], true[hole]) > 15


@pytest.mark.parametrize(("name", "width", "least"), [("slope", 1, 15), ("slope", 4, 9), ("platform", 6, 18)])
def test_a_hole_is_bridged_with_the_traces_that_were_there(backend, name, width, least):
    raw = raw_gather(name)
    gathers, hole = gathers_of(replace(raw, data=raw.multiples)), np.s_[:, 12 : 12 + width]
    true, used = gathers.traces.copy(), gathers.live.copy()
    gathers.traces[hole], used[hole] = 0, False
    out = backend.upload(gathers.traces.copy())
    bridge(replace(gathers, backend=backend, traces=out.copy()), used, scene_of(raw), raw.offsets, out)
    out = backend.download(out)
    assert score(out[hole], true[hole]) > least and np.array_equal(out[used], true[used])


@pytest.mark.parametrize("step", [4, 6])
def test_coarse_shots_are_not_taken_for_failing_channels(shelf, monkeypatch, step):
    fill, gaps = sections.fill_gap, []
    monkeypatch.setattr(sections, "fill_gap", lambda beside, own, *rest: gaps.append(own) or fill(beside, own, *rest))
    gpu_epsi.estimate_primaries(shelf.cubes()[0], 0.004, 12.5, recorded=towed_mask(64, 3, 20, step))
    assert gaps and all(own.max() < 37 for own in gaps), "only the near gap is filled from other offsets"


CHANNEL, UNTAPERED = np.arange(85), 61
OFFSETS = 12.5 * CHANNEL


def events(*hyperbolas):
    time = 0.004 * np.arange(250)
    return sum(size * ricker(time - np.hypot(tau, OFFSETS[:, None] / speed), 25) for tau, speed, size in hyperbolas)


def filled(gather, known, gaps):
    gathers = Gathers.on_line(CPU, CPU.upload(gather[None, known]), 0.004, OFFSETS[known], np.zeros(1))
    scene = Scene(Passband(0.04, 3, 70), SeaFloor.plane(0, 0.3), direct_wave=False)
    return dense_side(gathers, scene, 1, OFFSETS, int(known.argmax()), gaps)[0, :UNTAPERED]


def test_the_plain_fill_does_not_double_an_event():
    peaks = filled(events((0.3, 1490, 1)), CHANNEL % 2 == 0, "nmo").max(axis=1)
    assert peaks.min() > 0.9


def test_the_radon_fill_keeps_recorded_traces_and_restores_the_rest():
    known = (CHANNEL >= 9) & (CHANNEL % 3 == 0)
    gather = events((0.3, 1490, 1), (0.48, 1750, -0.4), (0.6, 1490, -0.3), (0.75, 2100, 0.2))
    found, gather, known = filled(gather, known, "radon"), gather[:UNTAPERED], known[:UNTAPERED]
    assert np.array_equal(found[known], gather[known].astype("f4"))
    assert relative_error(found[9:57], gather[9:57]) < 0.25 and relative_error(found[:9], gather[:9]) < 0.35
