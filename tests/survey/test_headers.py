"""Headers that contradict each other give the true geometry and say so, or a refusal with the real cause."""

import json
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError
from gpu_epsi.api.inputs import Scan, Stated
from gpu_epsi.findings import Kind
from tests.segy import encode, ibm_word
from tests.support import relative_error, streamer

SHOT, RECEIVER = streamer(30, 8, 47)
NUMBER, CHANNEL, DX = SHOT - SHOT[0], SHOT - RECEIVER - 7, 12.5
ORIGIN, HEADING = 431_000 + 6_712_000j, 0.8 - 0.6j
SOURCE, GROUP = (ORIGIN + HEADING * DX * stations for stations in (SHOT, RECEIVER))
SAMPLES = np.ones((len(SHOT), 1)) * np.hanning(20)
NOWHERE = {"sx": 0, "sy": 0, "gx": 0, "gy": 0}
FLAGS = {"near_offset": 100, "receiver_spacing": DX}


def placed(source=SOURCE, group=GROUP, scale=100, scalar=-100, stored=lambda value: value):
    parts = {"sx": source.real, "sy": source.imag, "gx": group.real, "gy": group.imag}
    return {name: stored(scale * part) for name, part in parts.items()} | {"scalar": scalar}


def degrees(points):
    return 2 + (points - ORIGIN).real / 54_957 + 1j * (60.5 + (points - ORIGIN).imag / 111_421)


def moved(shots, by, ends=(1, 1)):
    shift = np.isin(NUMBER, shots) * by
    return placed(SOURCE + ends[0] * shift, GROUP + ends[1] * shift)


def zeroed(where, names=NOWHERE):
    return {name: np.where(where, 0, placed()[name]) for name in names}


def saved(path, samples=SAMPLES, **options):
    fields = {"record": NUMBER + 100, "channel": CHANNEL, "offset": DX * (RECEIVER - SHOT), **placed(), **options}
    path.write_bytes(encode(samples, **fields))
    return path


def located(path, **flags):
    names = ["dt", "near_offset", "receiver_spacing", "shot_spacing", "far_first", "feet", "header", "navigation"]
    stated = Stated.of(**dict.fromkeys(names) | flags)
    return Scan.of(path, "in", stated.moved).line(stated, 0.004)


def assert_true_geometry(geometry):
    assert geometry.dx == pytest.approx(DX, abs=0.05) and not geometry.flat
    assert np.array_equal(geometry.shot, SHOT) and np.array_equal(geometry.offset, SHOT - RECEIVER)
    assert np.abs(geometry.distance - DX * (SHOT - RECEIVER)).max() < 1.5


STEP, MIDPOINT = HEADING * DX, (SOURCE + GROUP) / 2
REPAIRS = {
    "a scalar that is unset": (placed(scalar=0), Kind.COORDINATES_READ_AS),
    "a scalar of the wrong sign": (placed(scalar=100), Kind.COORDINATES_READ_AS),
    "a scalar that is unset in part": (placed(scalar=np.where(NUMBER < 14, 0, -100)), Kind.COORDINATES_READ_AS),
    "coordinates in feet": (placed(scale=10 / 0.3048, scalar=-10), Kind.COORDINATES_READ_AS),
    "IEEE floats": (placed(scale=1, scalar=1, stored=lambda v: v.astype("f4").view("i4")), Kind.COORDINATES_READ_AS),
    "IBM floats": (
        placed(
            SOURCE - ORIGIN + 9000,
            GROUP - ORIGIN + 9000,
            1,
            1,
            lambda v: np.array([*map(ibm_word, v.tolist())], "u4").view("i4"),
        ),
        Kind.COORDINATES_READ_AS,
    ),
    "seconds of arc with no code": (
        placed(degrees(SOURCE), degrees(GROUP), 3_600_000, -1000),
        Kind.COORDINATES_READ_AS,
    ),
    "degrees with no code or scalar": (placed(degrees(SOURCE), degrees(GROUP), 10**7, 0), Kind.COORDINATES_READ_AS),
    "metres that are called seconds of arc": ({"units": 2}, Kind.COORDINATES_READ_AS),
    "rounded degrees": (
        {**placed(degrees(SOURCE), degrees(GROUP), 10**4, -10000), "units": 3},
        Kind.COARSE_COORDINATES,
    ),
    "tens of metres": (placed(scale=0.1, scalar=10), Kind.COARSE_COORDINATES),
    "offsets in feet": ({"offset": DX * (RECEIVER - SHOT) / 0.3048}, Kind.OFFSETS_READ_AS),
    "offsets under the scalar": ({"offset": 100 * DX * (RECEIVER - SHOT)}, Kind.OFFSETS_READ_AS),
    "channel numbers for offsets": ({"offset": CHANNEL}, Kind.OFFSETS_IGNORED),
    "nominal offsets": ({"offset": DX * (RECEIVER - SHOT) - 17}, Kind.OFFSETS_DIFFER),
    "a wrong offset": (
        {"offset": np.where(np.arange(len(SHOT)) == 77, 9999, DX * (RECEIVER - SHOT))},
        Kind.OFFSETS_WRONG,
    ),
    "midpoints": (placed(MIDPOINT, MIDPOINT), Kind.ONE_POINT),
    "sources alone": ({"gx": 0, "gy": 0}, Kind.ONE_POINT),
    "sources twice": (placed(SOURCE, SOURCE), Kind.ONE_POINT),
    "receivers alone": ({"sx": 0, "sy": 0}, Kind.ONE_POINT),
    "exchanged ends": (placed(GROUP, SOURCE), Kind.ENDS_EXCHANGED),
    "a zero fix": (zeroed(NUMBER == 11), Kind.SHOTS_MENDED),
    "zero fixes at both ends, and no offsets": (
        {**zeroed(np.isin(NUMBER, (0, 1, 29))), "offset": 0},
        Kind.SHOTS_MENDED,
    ),
    "a zero source": (zeroed(NUMBER == 11, ("sx", "sy")), Kind.SHOTS_MENDED),
    "a zero fix among sources alone": ({**zeroed(NUMBER == 11), "gx": 0, "gy": 0}, Kind.SHOTS_MENDED),
    "a stale fix": (moved([11], -STEP), Kind.SHOTS_MENDED),
    "a stale source": (moved([11], -STEP, (1, 0)), Kind.SHOTS_MENDED),
    "a stale last fix": (moved([29], -STEP), Kind.SHOTS_MENDED),
    "the next shot's fix": (moved([11], STEP), Kind.SHOTS_MENDED),
    "a fix that is stale for four shots": (moved([11, 12, 13, 14], (10 - NUMBER) * STEP), Kind.SHOTS_MENDED),
    "a fix far ahead": (moved([11], 33.3 * STEP), Kind.SHOTS_MENDED),
    "a fix far aside": (moved([0, 20], 70j * STEP), Kind.SHOTS_MENDED),
    "a channel without coordinates": (zeroed(CHANNEL == 5, ("gx", "gy")), Kind.RECEIVERS_MENDED),
    "a wild receiver": (placed(group=GROUP + 4e5 * (np.arange(len(SHOT)) == 77)), Kind.RECEIVERS_MENDED),
    "records that restart": ({**NOWHERE, "record": NUMBER % 13 + 1, "shot_spacing": DX}, Kind.RECORDS_RESTART),
    "records that wrap round": ({**NOWHERE, "record": (NUMBER + 990) % 1000, "shot_spacing": DX}, Kind.RECORDS_RESTART),
    "one record number": ({**NOWHERE, "record": 1, "shot_spacing": DX}, Kind.RECORDS_RESTART),
    "one odd interval": ({"dt": np.where(np.arange(len(SHOT)) == 0, 77, 4000)}, Kind.ODD_INTERVALS),
    "weights that were applied already": ({"weight": CHANNEL % 5}, Kind.WEIGHTS_IGNORED),
    "AGC": ({"binary": [(3253, "h", 3)]}, Kind.GAIN_CONTROL),
    "geophones alone": ({"kind": 12}, Kind.NO_HYDROPHONES),
}


@pytest.mark.parametrize("name", REPAIRS)
def test_the_plainly_right_reading_is_used_and_named(tmp_path, name):
    options, kind = dict(REPAIRS[name][0]), REPAIRS[name][1]
    spacing = options.pop("shot_spacing", None)
    line, doubts = located(saved(tmp_path / "in", **options), shot_spacing=spacing)
    assert_true_geometry(line.geometry)
    assert kind in [doubt.kind for doubt in doubts] and all(map(str, doubts))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"record": np.where(NUMBER == 11, 500, NUMBER + 100)},  # a shot that was fired again at the end
        {"record": NUMBER + 7 * (NUMBER > 10)},
        {"record": np.random.default_rng(0).permutation(30)[NUMBER]},
        {"record": SHOT + RECEIVER},
        {"kind": 257},
        {"binary": [(3213, "h", 1200), (3215, "h", 1200)]},
        placed(SOURCE - ORIGIN, GROUP - ORIGIN),
    ],
    ids=range(8),
)
def test_ordinary_headers_raise_no_doubt(tmp_path, options):
    line, doubts = located(saved(tmp_path / "in", **options))
    assert_true_geometry(line.geometry)
    assert not doubts


def test_a_hole_in_the_line_is_not_closed(tmp_path):
    line, doubts = located(saved(tmp_path / "in", **moved(range(2, 30), 9 * STEP)))
    assert np.diff(line.geometry.shots)[:3].tolist() == [1, 10, 1] and not doubts


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (placed(scale=170), "coordinates and the offsets disagree"),
        ({"offset": DX * (RECEIVER - SHOT) - 90}, "coordinates and the offsets disagree"),
        ({"dt": np.where(NUMBER > 20, 8000, 4000)}, "sample interval changes.*from trace 841"),
        ({"kind": 12 + CHANNEL % 3}, "no hydrophone"),
        (moved(range(12, 30), -STEP), "duplicates"),
    ],
    ids=range(5),
)
def test_what_cannot_be_decided_is_refused_with_its_cause(tmp_path, options, cause):
    with pytest.raises(EpsiError, match=cause):
        located(saved(tmp_path / "in", **options))


def test_a_field_can_be_set_aside(tmp_path):
    assert_true_geometry(
        located(saved(tmp_path / "in", offset=DX * (RECEIVER - SHOT) - 90), header="offset=none")[0].geometry
    )


def with_extra(path, each, first, nowhere=False, binary=(), **fields):
    """`each` more traces in every shot. Returns which are the streamer's."""
    own = np.tile(np.roll(np.arange(40 + each) < 40, each * first), 30)
    source = np.maximum(np.cumsum(own) - 1 + first * ~own, 0)
    base = {
        "record": NUMBER + 100,
        "channel": CHANNEL + each * first,
        "offset": DX * (RECEIVER - SHOT),
        "kind": 1,
        **placed(),
    }
    base |= {**NOWHERE, "offset": 0} if nowhere else {}
    base = {name: np.broadcast_to(value, len(SHOT))[source] for name, value in base.items()}
    extra = {"channel": np.tile(np.arange(40 + each) + 1, 30), "offset": 0, "gx": base["sx"], "gy": base["sy"]} | fields
    base |= {name: np.where(own, base[name], value) for name, value in extra.items()}
    path.write_bytes(encode(np.where(own[:, None], SAMPLES[source], np.arange(20) == 0), binary=binary, **base))
    return own


DECLARED = [(3213, "h", 40), (3215, "h", 2)]


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"kind": -1}, {"kind": 23}, {"kind": 12}, {}, {"binary": DECLARED}, {"binary": DECLARED, "nowhere": True}],
    ids=str,
)
def test_auxiliary_traces_and_other_sensors_are_set_apart(tmp_path, options, first):
    own = with_extra(tmp_path / "in", 2, first, **options)
    geometry = located(tmp_path / "in", **(FLAGS | {"shot_spacing": DX} if options.get("nowhere") else {}))[0].geometry
    assert_true_geometry(geometry)
    assert np.array_equal(geometry.trace, np.flatnonzero(own))


def test_weighting_factors_are_honoured(cli, small, rng):
    shot, receiver = streamer(12, 3, 18)
    data, weight = small.traces(shot, receiver)[0], rng.integers(18, 24, len(shot))
    fields = {"record": shot, "sx": 15 * shot, "gx": 15 * receiver}
    Path("plain").write_bytes(encode(data, **fields))
    Path("in").write_bytes(encode(np.round(data * 2.0 ** weight[:, None]), code=2, weight=weight, **fields))
    Path("model").write_bytes(encode(data - small.traces(shot, receiver)[1], **fields))
    for command in (["run"], ["subtract"]):
        for name in ("plain", "in"):
            assert cli(*command, name, *["model"] * (command == ["subtract"]), name + ".out")[0] == 0
        # Seismic Unix applies the factor to integers alone, so floats must not keep it.
        found = gpu_epsi.read("in.out")
        assert relative_error(found.samples, gpu_epsi.read("plain.out").samples) < 1e-3
        assert not found.headers["weight"].any()


def test_fields_in_other_bytes(cli):
    offsets = (DX * (RECEIVER - SHOT)).astype("f4").view("i4")
    saved(Path("in"), **NOWHERE, offset=0, record=0, channel=0, spare=offsets, short=NUMBER)
    assert_true_geometry(
        located(Path("in"), header={"offset": "181:f4", "fldr": "187:i2"}, shot_spacing=DX)[0].geometry
    )
    flags = ["--header", "offset=181:f4", "--header", "record=187:i2", "--shot-spacing", DX]
    assert json.loads(cli("info", "in", "--json", *flags)[1])["header_bytes"] == {
        "record": "187:i2",
        "offset": "181:f4",
        "interval": "117:u2",
    }
    saved(Path("in"), sx=0, private=SOURCE.real.astype("f4").view("i4"))
    assert_true_geometry(located(Path("in"), header="sx=201:f4")[0].geometry)


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("offset", "NAME=BYTE:TYPE"),
        ("depth=1:i4", "no field"),
        ("offset=239:i4", "outside"),
        ("offset=0:i2", "outside"),
        ("sx=9:f3", "type"),
    ],
)
def test_impossible_places(cli, place, cause):
    status, _, error = cli("run", saved(Path("in")), "out", "--header", place)
    assert status == 1 and cause in error


def test_info_shows_its_bytes_and_its_doubts(cli):
    out = cli("info", saved(Path("in"), **zeroed(NUMBER == 11)))[1]
    assert "sx=73:i4" in out and "offset=37:i4" in out and "Doubt      The fix of 1 shot" in out


def navigation(path, points=SOURCE, heading="record,x,y", rows=slice(None)):
    first = np.flatnonzero(CHANNEL == 1)[rows]
    path.write_text(
        "\n".join([heading, *(f"{100 + NUMBER[i]},{points[i].real:.8f},{points[i].imag:.8f}" for i in first)])
    )
    return path


def test_navigation_places_the_shots(tmp_path):
    table, file = tmp_path / "nav.csv", tmp_path / "in"
    for options, flags in (({"offset": 0}, FLAGS), ({}, {})):
        saved(file, **NOWHERE, **options)
        assert_true_geometry(located(file, navigation=navigation(table), **flags)[0].geometry)
    assert_true_geometry(located(file, navigation=navigation(table, degrees(SOURCE), "FFID,Lon,Lat"))[0].geometry)
    line, doubts = located(file, navigation=navigation(table, rows=np.r_[:7, 9:30]))
    assert_true_geometry(line.geometry)
    assert [doubt.kind for doubt in doubts] == [Kind.SHOTS_MENDED]
    with pytest.raises(EpsiError, match="lacks 20 of the 30 records"):
        located(file, navigation=navigation(table, rows=slice(10)))
    with pytest.raises(EpsiError, match="longitude and latitude"):
        located(file, navigation=navigation(table, degrees(SOURCE)))


def test_run_and_image_take_both_flags(cli, small):
    shot, receiver = streamer(12, 3, 18)
    data = small.traces(shot, receiver)[0]
    Path("plain").write_bytes(encode(data, record=shot, sx=15 * shot, gx=15 * receiver))
    Path("in").write_bytes(encode(data, record=shot, spare=15 * (receiver - shot)))
    Path("nav").write_text("".join(f"{number};{9000 + 15 * number},0;5,5\n" for number in np.unique(shot)))
    np.save("velocity.npy", np.full((30, 50), 1500.0))
    flags = ["--header", "offset=181:i4", "--navigation", "nav"]
    for command, more in (("run", []), ("image", ["--dz", 5, "--method", "rtm"])):
        files = ["velocity.npy"] * (command == "image")
        assert cli(command, "plain", *files, "a", *more)[0] == cli(command, "in", *files, "b", *more, *flags)[0] == 0
        assert relative_error(gpu_epsi.read("b").samples, gpu_epsi.read("a").samples) < 1e-4
    assert "both an input" in cli("run", "in", "nav", *flags)[2]
