"""Sparker and boomer surveys are laid out, mended and admitted as air-gun surveys are."""

from dataclasses import replace

import numpy as np
import pytest

from gpu_epsi import EpsiError, Settings
from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.findings import Kind
from gpu_epsi.synthetic.sail import SailPreset
from tests.segy import encode

ORIGIN, HEADING = 31_000 + 12_000j, 0.8 - 0.6j  # near enough for the headers to hold millimetres
SPREAD = SailPreset(shots=36, channels=16, streamers=(-40, 40), layback=75)
SHOT, CHANNEL = np.indices((40, 24)).reshape(2, -1)
SCALES = (2, 1, 1 / 4, 1 / 25)


def located(path, source, receiver, shot, dt, flags=None, **fields):
    """The geometry and the kinds of doubt, of a file whose coordinates are in millimetres."""
    ends = {"s": ORIGIN + HEADING * source, "g": ORIGIN + HEADING * receiver}
    headers = {"record": shot + 1, "channel": np.arange(len(shot)) % (shot == 0).sum() + 1, "scalar": -1000}
    headers |= {end + axis: 1000 * part for end, at in ends.items() for axis, part in zip("xy", (at.real, at.imag))}
    headers |= {"offset": np.abs(source - receiver), "dt": 1e6 * dt} | fields
    path.write_bytes(encode(np.ones((len(shot), 1)) * np.hanning(20), binary=[(3217, "h", round(1e6 * dt))], **headers))
    names = "dt", "near_offset", "receiver_spacing", "shot_spacing", "far_first", "feet", "header", "navigation"
    stated = Stated.of(**dict.fromkeys(names) | (flags or {}))
    scan = Scan.of(path, "in", stated.moved)
    line, doubts = scan.line(stated, interval(scan.file, None))
    return line.geometry, {doubt.kind for doubt in doubts}


def towed(group, step):
    source = step * SHOT + 0j
    return source, source - group * (4 + CHANNEL)


def sail_line(preset):
    sources, receivers = preset.positions()
    shot = np.repeat(np.arange(preset.shots), receivers[0].size)
    return sources[shot], receivers.ravel(), shot


@pytest.mark.parametrize(
    ("group", "step", "dt"), [(0.5, 0.5, 5e-5), (0.78125, 1.5625, 2.5e-4), (1, 0.2, 1e-4), (3, 1, 1e-3)]
)
@pytest.mark.parametrize("source", ["coordinates", "offsets", "flags"])
def test_the_true_geometry_is_found(tmp_path, group, step, dt, source):
    flags = {
        "coordinates": {},
        "offsets": {"shot_spacing": step},
        "flags": {"shot_spacing": step, "near_offset": 4 * group, "receiver_spacing": group},
    }[source]
    nowhere = dict.fromkeys(("sx", "sy", "gx", "gy") if flags else (), 0)
    geometry, doubts = located(tmp_path / "in", *towed(group, step), SHOT, dt, flags, **nowhere)
    assert not doubts and not geometry.flat and geometry.dx == pytest.approx(group, rel=0.01)
    assert geometry.distance == pytest.approx(group * (4 + CHANNEL), abs=0.02 * group)
    assert geometry.position - geometry.position[0] == pytest.approx(step * SHOT, abs=0.02 * group)


@pytest.mark.parametrize(("offsets", "kind"), [(100, Kind.OFFSETS_READ_AS), (0, Kind.OFFSETS_IGNORED)])
def test_close_groups_are_believed_against_offsets_in_centimetres_or_channels(tmp_path, offsets, kind):
    stated = offsets * 0.5 * (4 + CHANNEL) if offsets else CHANNEL + 1
    geometry, doubts = located(tmp_path / "in", *towed(0.5, 0.5), SHOT, 1e-4, offset=stated)
    assert geometry.dx == 0.5 and doubts == {kind}


@pytest.mark.parametrize("scale", SCALES)
def test_a_wild_fix_is_mended_at_any_scale(tmp_path, scale):
    group = 12.5 * scale
    source, receiver = (end + 20j * group * (SHOT == 11) for end in towed(group, group))
    geometry, doubts = located(tmp_path / "in", source, receiver, SHOT, 0.004 * scale)
    assert doubts == {Kind.SHOTS_MENDED} and geometry.straight and len(geometry.shots) == 40


@pytest.mark.parametrize("scale", SCALES)
def test_guns_streamers_and_sail_lines_are_told_apart_at_any_scale(tmp_path, scale):
    source, receiver, shot = sail_line(replace(SPREAD, bend=60))
    source, receiver = (scale * np.r_[end, end + 400j] for end in (source, receiver))
    shot = np.r_[shot, shot + SPREAD.shots]
    geometry, doubts = located(tmp_path / "in", source, receiver, shot, 0.004 * scale)
    assert not doubts and geometry.dx == pytest.approx(12.5 * scale, rel=0.01)
    assert np.array_equal(geometry.layout["line"], shot // SPREAD.shots)
    assert np.array_equal(geometry.layout["gun"], shot % 2)
    assert np.array_equal(geometry.layout["streamer"], np.arange(len(shot)) // SPREAD.channels % 2)


def test_fixes_that_scatter_by_more_than_a_step_still_make_one_line(tmp_path, rng):
    scatter = 0.5j * rng.standard_normal(40)[SHOT]
    source, receiver = (end + scatter for end in towed(1, 0.2))
    geometry, _ = located(tmp_path / "in", source, receiver, SHOT, 1e-4)
    assert geometry.straight and geometry.distance == pytest.approx(4 + CHANNEL, abs=0.02)
    assert np.abs(geometry.position - geometry.position.mean() - 0.2 * (SHOT - SHOT.mean())).max() < 0.5


def test_shallow_tows_are_admitted_and_wrong_units_are_not():
    assert Settings(source_depth=0.2, receiver_depth=0.2, water_depth=2).source_depth == 0.2
    with pytest.raises(EpsiError, match="water_depth must be from"):
        Settings(water_depth=0.085)
