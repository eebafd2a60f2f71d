"""The data decide what the headers leave open, and a run that finds nothing names the real cause."""

from pathlib import Path

import numpy as np
import pytest

from gpu_epsi.findings import Kind
from tests.conftest import raw_gather
from tests.segy import encode
from tests.survey.test_headers import DX, NUMBER, RECEIVER, SHOT, located, placed, saved

CAUSES = {"unit": "another unit", "order": "channel order", "delay": "delay", "depth": "--water-depth"}


def named(said):
    return [cause for cause, words in CAUSES.items() if words in said]


@pytest.mark.parametrize("backwards", [False, True])
def test_the_data_say_which_side_the_streamer_trails_on(cli, canyon, backwards):
    shot, channel = np.indices(canyon.data.shape[:2]).reshape(2, -1)
    data = canyon.data[::-1] if backwards else canyon.data
    fields = {"record": shot + 1, "channel": channel + 1, "offset": canyon.offsets[channel]}
    Path("in").write_bytes(encode(data.reshape(len(shot), -1), **fields))
    line, doubts = located(Path("in"), shot_spacing=canyon.shot_spacing)
    geometry = line.geometry
    sailing = np.sign(geometry.shot[geometry.trace.argmax()] - geometry.shot[geometry.trace.argmin()])
    assert sailing * np.sign(np.median(geometry.offset)) == (-1 if backwards else 1)
    assert (Kind.SPACING_TURNED in [doubt.kind for doubt in doubts]) == backwards


@pytest.mark.parametrize("cause", ["unit", "order", "depth", None])
def test_the_cause_that_fits_is_named(cli, cause):
    line = raw_gather("platform")
    samples = {"order": line.data[:, ::-1], None: line.data - line.multiples}.get(cause, line.data)
    headers = {"offset": -10 * line.offsets, "sx": 0, "gx": 0} if cause == "unit" else {}
    Path("in").write_bytes(line.segy(samples, **headers))
    said = cli("run", "in", "out", *["--water-depth", 600] * (cause == "depth"))[2]
    assert named(said) == [cause] * bool(cause), said


@pytest.mark.parametrize(("stated", "causes"), [(0.3, ["unit"]), (0.6, [])])
def test_a_cause_must_fit_clearly_better_than_the_headers(cli, platform, monkeypatch, stated, causes):
    scores = lambda gather, scene: (stated if gather.spacing > 50 else 0.9, 0.1)  # noqa: E731
    monkeypatch.setattr("gpu_epsi.pipeline.causes.water_layer_score", scores)
    Path("in").write_bytes(platform.segy(offset=-10 * platform.offsets, sx=0, gx=0))
    assert named(cli("run", "in", "out")[2]) == causes


def test_a_water_depth_that_the_data_overrule_is_named_with_both_values(cli, platform):
    Path("in").write_bytes(platform.segy(water_depth=30_000))
    said = cli("run", "in", "out")[2]
    assert "about 300 m deep, but the data say 8" in said


@pytest.mark.parametrize(
    ("fields", "refused"),
    [
        ({"elevation": -198, "water_depth": 200}, True),
        ({"kind": 11 + NUMBER % 2, **placed(group=DX * (SHOT - RECEIVER) + 0j)}, True),
        ({"elevation": -8, "water_depth": 9}, False),
        ({"kind": 11 + RECEIVER % 2, "elevation": -20, "water_depth": 200}, False),
    ],
    ids=["on the floor", "geophones that stay", "a streamer in shallow water", "a streamer with two sensors"],
)
def test_sea_bed_data_are_refused_by_name(cli, fields, refused):
    assert ("sea-bed" in cli("run", saved(Path("in"), **fields), "out")[2]) == refused
