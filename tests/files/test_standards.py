"""Headers are read as SEG-Y 2.1, Seismic Unix and UKOOA P1/90 define them."""

import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError
from gpu_epsi.findings import Kind
from tests.segy import encode, extended
from tests.support import COMMAND, relative_error, streamer
from tests.survey.test_headers import (
    CHANNEL,
    DX,
    FLAGS,
    GROUP,
    NOWHERE,
    NUMBER,
    RECEIVER,
    SAMPLES,
    SHOT,
    SOURCE,
    assert_true_geometry,
    degrees,
    located,
    saved,
)  # fmt: skip

pytestmark = pytest.mark.usefixtures("cli")
REVISION_1 = [(3501, "H", 0x0100)]
NUMBERS = {"record": NUMBER + 100, "channel": CHANNEL}


def kinds(doubts):
    return [doubt.kind for doubt in doubts]


@pytest.fixture
def towed(small):
    shot, receiver = streamer(12, 3, 18)
    return small.traces(shot, receiver)[0], {"record": shot, "sx": 15 * shot, "gx": 15 * receiver}


def result(cli, content):
    Path("in").write_bytes(content)
    status, _, said = cli("run", "in", "out")
    assert status == 0, said
    return gpu_epsi.read("out").samples, said


def test_interpolated_traces_lose_their_multiples_too(cli, towed):
    data, fields = towed
    marked = encode(data, kind=np.where(fields["record"] % 2, 16384 + 1, 1), **fields)
    assert np.array_equal(result(cli, marked)[0], result(cli, encode(data, kind=1, **fields))[0])


@pytest.mark.parametrize(("code", "su", "cause"), [(25, False, "depth"), (130, True, "depth"), (111, True, "")])
def test_traces_that_are_not_in_time_are_refused(cli, towed, code, su, cause):
    Path("in").write_bytes(encode(towed[0], kind=code, su=su, **towed[1]))
    status, _, said = cli("run", "in", "out")
    assert status == 1 and cause in said and str(code) in said


@pytest.mark.parametrize(("units", "per_degree"), [(3, 1), (2, 3600)])
def test_doubles_keep_their_precision_whatever_the_scalar(units, per_degree):
    source, group = per_degree * degrees(SOURCE), per_degree * degrees(GROUP)
    values = zip((97, 105, 113, 121), "dddd", (source.real, source.imag, group.real, group.imag))
    Path("in").write_bytes(extended(SAMPLES, values, units=units, scalar=1, **NUMBERS))
    assert_true_geometry(located(Path("in"))[0].geometry)


def test_tow_depths_are_below_the_surface_and_not_the_datum():
    lake = located(saved(Path("in"), elevation=22, surface=30, source_depth=6))[0].geometry.depths
    offsets = {"offset": DX * (RECEIVER - SHOT), **NUMBERS}
    Path("in").write_bytes(extended(SAMPLES, [(41, "d", 8.0)], elevation=22, source_depth=6, **offsets))
    stated = located(Path("in"), shot_spacing=DX)[0].geometry.depths
    assert [(np.median(depths.source), np.median(depths.receiver)) for depths in (lake, stated)] == [(6, 8)] * 2


@pytest.mark.parametrize(
    ("binary", "scalar", "delay"), [([], 85 + NUMBER, 0.04), (REVISION_1, -10, 0.004), (REVISION_1, 10, 0.4)]
)
def test_only_a_revision_has_a_time_scalar(binary, scalar, delay):
    path = saved(Path("in"), binary=binary, delay=40, time_scalar=scalar)
    assert located(path)[0].geometry.delay == pytest.approx(delay)


def test_a_pipe_gets_seismic_unix_s_headers(towed):
    data, fields = towed
    feet = {name: 100 * fields[name] / 0.3048 for name in ("sx", "gx")}
    options = {"delay": 400, "time_scalar": -10, "spare": 123456, "scalar": -100, "record": fields["record"]}
    Path("in").write_bytes(encode(data, binary=[*REVISION_1, (3255, "h", 2)], **feet, **options))
    done = subprocess.run([*COMMAND, "run", "in", "-", "--method", "srme"], capture_output=True, check=True)

    def field(byte, kind):
        return struct.unpack_from(">" + kind, done.stdout, byte - 1)[0]

    assert (field(109, "h"), field(215, "h")) == (40, 0) and b"metres" in done.stderr
    assert [field(181, "f"), field(185, "f")] == pytest.approx([0.004, 0.04])
    assert field(73, "i") / -field(71, "h") == pytest.approx(fields["sx"][0], abs=0.01)


@pytest.mark.parametrize(
    ("binary", "values"),
    [([(3502, "B", 1), (3507, "h", 1), (3509, "h", 18)], []), ([(3507, "i", 3)], [(157, "H", 1)])],
    ids=["a survey type", "a count that is only the most"],
)
def test_the_count_of_header_extensions(binary, values):
    Path("in").write_bytes(extended(SAMPLES, values, binary, **NUMBERS))
    assert relative_error(gpu_epsi.read("in").samples, SAMPLES) < 1e-6


def test_transduction_constants_scale_their_traces(cli, towed, rng):
    data, fields = towed
    mantissa, exponent = rng.integers(1, 10, len(data)), rng.integers(-4, -2, len(data))
    constants = (mantissa * 10.0**exponent)[:, None]
    found, said = result(cli, encode(data / constants, mantissa=mantissa, exponent=exponent, **fields))
    assert relative_error(found * constants, result(cli, encode(data, **fields))[0]) < 1e-3 and "Bad" not in said


def layout(entries, code="ascii"):
    text = f'((SEG: Layout:text/xml:3200))\n<segy-layout name="moved">{entries}</segy-layout>'
    binary = [(3501, "B", 2), (3502, "B", 1), (3297, "I", 0x01020304), (3505, "h", 1)]
    return {"extended": text.ljust(3200).encode(code), "binary": binary}


@pytest.mark.parametrize("code", ["ascii", "cp037"])
def test_a_layout_stanza_moves_fields(code):
    path = saved(Path("in"), short=40, **layout('<entry name="delay" byte="187" type="time2"/>', code))
    assert located(path)[0].geometry.delay == pytest.approx(0.04)


@pytest.mark.parametrize("entry", ['<entry name="delay" byte="240" type="int4"/>', "<entry", '<entry name="x"/>'])
def test_a_damaged_layout_stanza_is_named(entry):
    assert Kind.LAYOUT_UNREAD in kinds(located(saved(Path("in"), **layout(entry)))[1])


def test_navigation_by_the_standard_s_shot_points():
    rows = zip(5000 + np.arange(30), SOURCE[::40].real, SOURCE[::40].imag)
    Path("nav").write_text("".join(f"{point},{x},{y}\n" for point, x, y in rows))
    path = saved(Path("in"), **NOWHERE, offset=0, shot_point=5000 + NUMBER, binary=REVISION_1)
    assert_true_geometry(located(path, navigation="nav", **FLAGS)[0].geometry)


def p190_rows(kinds="S", name="L1", unit=1.0):
    for number, gun in enumerate(SOURCE[::40] - 6e6j):
        for kind in kinds:
            x, y = (gun.real + 3 * number**2 * (kind == "V")) / unit, gun.imag / unit
            yield f"{kind}{name:15}11 {100 + number:6}603217.00N0014433.00E{x:9.1f}{y:9.1f} 200.0"


@pytest.mark.parametrize(
    "lines",
    [list(p190_rows("VS")), [f"{'H2000 GRID UNITS':32}2FEET                    0.3048", *p190_rows(unit=0.3048)]],
    ids=["the source and not the vessel", "feet"],
)
def test_ukooa_navigation(lines):
    Path("nav").write_bytes("\r\n".join(["H0100 AREA", *lines]).encode())
    assert_true_geometry(located(saved(Path("in"), **NOWHERE, offset=0), navigation="nav", **FLAGS)[0].geometry)


def test_ukooa_navigation_of_two_lines_is_refused():
    Path("nav").write_text("\n".join([*p190_rows(), *p190_rows(name="L2")]))
    with pytest.raises(EpsiError, match="2 lines, such as L1 and L2"):
        located(saved(Path("in"), **NOWHERE, offset=0), navigation="nav", **FLAGS)


@pytest.mark.parametrize("step", [1, -2])
def test_source_points_show_missing_shots(step):
    kept = ~np.isin(NUMBER, [4, 5, 6, 20])
    fields = {"offset": DX * (RECEIVER - SHOT), "channel": CHANNEL, "source_point": 900 + step * NUMBER}
    fields = {name: values[kept] for name, values in fields.items()}
    Path("in").write_bytes(encode(SAMPLES[kept], record=1 + np.arange(kept.sum()) // 40, **fields))
    assert np.array_equal(located(Path("in"), shot_spacing=DX)[0].geometry.shot, SHOT[kept])


def test_restarting_records_with_numpy_2_0_s_inverse(monkeypatch):
    unique = np.unique

    def as_in_2_0(values, *arguments, **options):
        found = unique(values, *arguments, **options)
        if options.get("axis") is None or not options.get("return_inverse"):
            return found
        place = 1 + bool(options.get("return_index"))
        return (*found[:place], found[place].reshape(-1, 1), *found[place + 1 :])

    monkeypatch.setattr(np, "unique", as_in_2_0)
    assert_true_geometry(located(saved(Path("in"), record=NUMBER % 11 + 1))[0].geometry)


def test_the_sample_interval_is_unsigned():
    Path("in").write_bytes(encode(SAMPLES, dt=40_000 - 65_536, binary=[(3217, "H", 40_000)]))
    assert gpu_epsi.read("in").dt == 0.04
