"""`gpu-epsi run` on one line saved in many ways, and on input that it must refuse."""

import errno
import json
import resource
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.files import writing
from gpu_epsi.pipeline import line_run
from tests.segy import encode
from tests.support import COMMAND, needed, relative_error, streamer, write_streamer

obspy = needed("obspy")
segyio = needed("segyio")

SHOT, RECEIVER = streamer(24, 3, 18)
CHANNEL, ORDER = SHOT - RECEIVER - 2, np.random.default_rng(0).permutation(len(SHOT))
DX = 12.5  # offsets in whole metres cannot hold it
NOWHERE = {"sx": 0, "sy": 0, "gx": 0, "gy": 0}
FLAGS = ["--near-offset", 37.5, "--receiver-spacing", DX, "--shot-spacing", DX]


def coordinates(per_metre=100, scalar=-100, heading=(0.8, -0.6), origin=(431_000, 6_712_000)):
    ends = {"s": SHOT, "g": RECEIVER}
    scale = np.broadcast_to(
        np.transpose(per_metre), (2, len(SHOT)) if np.ndim(per_metre) != 1 or len(per_metre) != 2 else 2
    )
    return {"scalar": scalar} | {
        end + axis: scale[i] * (origin[i] + heading[i] * DX * ends[end]) for end in ends for i, axis in enumerate("xy")
    }


MIXED = np.where(SHOT % 2, 10, 100)
ARC_SECONDS = (1000 / 15.5, 1000 / 30.948)  # counts a metre at 60 degrees north
VARIANTS = {
    "IBM": {"code": 1},
    "integers": {"code": 2},
    "doubles, little-endian": {"code": 6, "order": "<"},
    "SU": {"su": True, "order": "<"},
    "whole metres": coordinates(1, 0),
    "heading west": coordinates(heading=(-1, 0)),
    "a scalar that changes": coordinates(MIXED, -MIXED),
    "a junk scalar": coordinates(100, 4321),
    "feet": {**coordinates(10 / 0.3048, -10), "binary": [(3255, "h", 2)]},
    "feet in SU": {**coordinates(10 / 0.3048, -10), "su": True, "flags": ["--feet"]},
    "arc seconds": {**coordinates(ARC_SECONDS, -1000, origin=(1e5, 216000 * 30.948)), "units": 2},
    "offsets alone": {**NOWHERE, "flags": FLAGS[4:]},
    "unsigned offsets, shuffled": {**NOWHERE, "offset": DX * (SHOT - RECEIVER), "permute": ORDER, "flags": FLAGS[4:]},
    "source points": {**NOWHERE, "record": 0, "source_point": 2 * SHOT, "flags": FLAGS[4:]},
    "channels alone": {**NOWHERE, "offset": 0, "flags": FLAGS},
    "far channel first": {**NOWHERE, "offset": 0, "channel": 17 - CHANNEL, "flags": [*FLAGS, "--far-first"]},
    "channels that run on": {**NOWHERE, "offset": 0, "channel": np.arange(len(SHOT)), "flags": FLAGS},
    "shots in reverse": {"permute": np.arange(len(SHOT))[::-1]},
    "midpoint-sorted": {"permute": np.lexsort((SHOT, SHOT + RECEIVER))},
    "shuffled": {"permute": ORDER},
    "extended headers": {"binary": [(3505, "h", 1)], "extended": bytes(3200)},
}


@pytest.fixture(scope="module")
def line(shelf):
    data = np.round(1e6 * shelf.traces(SHOT, RECEIVER)[0][:, :150])
    data[:, :10] = 0
    result = gpu_epsi.estimate_primaries(data.reshape(24, 16, -1), 0.004, DX, near_offset=37.5, shot_spacing=DX)
    assert relative_error(result.primaries, data) > 0.1
    return SimpleNamespace(data=data, multiples=result.multiples.reshape(data.shape))


def saved(samples, permute=slice(None), flags=(), name="in", **options):
    fields = {
        "record": SHOT + 100,
        "channel": CHANNEL,
        "offset": DX * (RECEIVER - SHOT),
        "private": ORDER,
        **coordinates(),
        **options,
    }
    Path(name).write_bytes(
        encode(samples[permute], **{key: v[permute] if isinstance(v, np.ndarray) else v for key, v in fields.items()})
    )
    return ["run", name, "out", *flags]


def header_bytes(name):
    layout, raw = gpu_epsi.files.reading.open_seismic(name).layout, np.fromfile(name, np.uint8)
    return np.delete(raw[: layout.start], [3224, 3225, 3500, 3503][: layout.start]).tobytes(), raw[
        layout.start :
    ].reshape(layout.traces, -1)[:, :240].tobytes()


@pytest.mark.parametrize("name", VARIANTS)
def test_one_line_saved_in_many_ways(cli, line, name):
    options = VARIANTS[name]
    status, _, messages = cli(*saved(line.data, **options))
    assert status == 0, messages
    removed = gpu_epsi.read("in").samples - gpu_epsi.read("out").samples
    assert relative_error(removed, line.multiples[options.get("permute", slice(None))]) < 2e-3
    assert header_bytes("in") == header_bytes("out") and ("IEEE floats" in messages) == (name == "integers")


def test_degrees(cli, line):
    """Ten-thousandths of a degree are 11 m, so only a sparse line can be stated in them."""
    ends = {"offset": 0, "sx": 0, "gx": 0, "sy": 10 * SHOT, "gy": 10 * RECEIVER, "scalar": -10000, "units": 3}
    saved(line.data, **ends)
    assert json.loads(cli("info", "in", "--json")[1])["geometry"]["receiver_spacing"] == pytest.approx(110.57, abs=0.1)


def test_a_recording_delay(cli, line):
    assert cli(*saved(line.data[:, 10:], delay=40))[0] == 0
    assert relative_error(line.data[:, 10:] - gpu_epsi.read("out").samples, line.multiples[:, 10:]) < 2e-3


def test_wandering_positions(cli, line, rng):
    wander = {
        name: value + rng.normal(0, 50, len(SHOT))[SHOT if name[0] == "s" else ORDER]
        for name, value in coordinates().items()
        if name != "scalar"
    }
    assert cli(*saved(line.data, **wander))[0] == 0
    assert relative_error(line.data - gpu_epsi.read("out").samples, line.multiples) < 0.15


def test_unsigned_offsets_of_a_fixed_spread(cli, small):
    shot, receiver = np.indices((16, 16)).reshape(2, -1)
    data = small.traces(shot, receiver)[0]
    Path("in").write_bytes(encode(data, record=shot, channel=16 - receiver, offset=15 * np.abs(shot - receiver)))
    assert cli("run", "in", "out", "--shot-spacing", 15)[0] == 0
    assert (
        relative_error(
            gpu_epsi.read("out").samples, gpu_epsi.estimate_primaries(data.reshape(16, 16, -1), 0.004, 15).primaries
        )
        < 1e-4
    )


def test_auxiliary_and_dead_traces_pass_through(cli, line, rng):
    saved(line.data)
    extra = encode(1e9 * rng.standard_normal((3, 150)), su=True, kind=np.array([2, 4, 9]), record=120)
    content, middle = Path("in").read_bytes(), 3600 + 840 * 50
    Path("in").write_bytes(content[:middle] + extra + content[middle:])
    assert cli("run", "in", "out", "--multiples", "m")[0] == 0
    assert (
        Path("out").read_bytes()[middle : middle + len(extra)] == extra and not gpu_epsi.read("m").samples[50:53].any()
    )
    assert relative_error(np.delete(gpu_epsi.read("m").samples, [50, 51, 52], axis=0), line.multiples) < 2e-3


@pytest.mark.parametrize("code", [1, 3, 5])
def test_outputs_open_in_segyio_and_obspy(cli, line, code):
    assert cli(*saved(np.round(line.data / 40), code=code))[0] == 0
    with segyio.open("out", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], gpu_epsi.read("out").samples)
    assert relative_error([trace.data for trace in obspy.read("out", "SEGY")], gpu_epsi.read("out").samples) < 1e-6


def test_every_output(cli, line):
    outputs = {
        "--multiples": "m",
        "--direct": "d",
        "--impulse-response": "g",
        "--reconstructed": "r",
        "--wavelet-out": "w",
        "--summary": "s",
    }
    assert cli(*saved(line.data), *(word for pair in outputs.items() for word in pair), "--iterations", 90)[0] == 0
    primaries, multiples, direct, response, near = (gpu_epsi.read(name) for name in ("out", *"mdgr"))
    assert relative_error(primaries.samples + multiples.samples, line.data) < 1e-6
    assert relative_error(direct.samples, primaries.samples) < 0.2 and np.mean(response.samples != 0) < 0.5
    assert (
        near.headers["offset"][:6].tolist() == [0, -13, -25] * 2
        and near.samples.shape == (72, 150)
        and near.samples.any(axis=1).all()
    )
    summary = json.loads(Path("s").read_text())
    assert (
        summary["device"] == "cpu"
        and summary["gradient_steps"] <= 90
        and 0 < summary["residual"] < 0.2
        and summary["seconds"] > 0
    )
    stages = summary["stage_seconds"]
    assert list(stages) == [
        "reading",
        "editing",
        "planning",
        "calibration",
        "conditioning",
        "infill",
        "prediction",
        "subtraction",
        "outputs",
        "assessment",
        "writing",
    ]
    assert 0.8 * summary["total_seconds"] < sum(stages.values()) <= summary["total_seconds"]
    assert cli("run", "in", "again", "--wavelet-in", "w")[0] == 0
    assert relative_error(gpu_epsi.read("again").samples, primaries.samples) < 0.05


def test_numpy_cubes(cli, small):
    cube = np.asfortranarray(small.cubes()[0][:16, :16])
    np.save("in.npy", cube)
    assert (
        "--dt" in cli("run", "in.npy", "out.npy")[2]
        and "--receiver-spacing" in cli("run", "in.npy", "out.npy", "--dt", 0.004)[2]
    )
    assert cli("run", "in.npy", "out.npy", "--dt", 0.004, "--receiver-spacing", 15)[0] == 0
    assert np.array_equal(np.load("out.npy"), gpu_epsi.estimate_primaries(cube, 0.004, 15).primaries)


def test_a_midpoint_gather_is_a_flat_earth(cli, layers):
    offset = np.arange(4, 60)
    data, primaries = layers.traces(offset, 0 * offset)
    Path("in").write_bytes(encode(data, record=offset, sx=1e4 + 75 * offset, gx=1e4 - 75 * offset, scalar=-10))
    assert cli("run", "in", "out")[0] == 0 and relative_error(gpu_epsi.read("out").samples, primaries) < 0.1


@pytest.mark.parametrize("su", [True, False])
def test_su_on_a_pipe(cli, line, su):
    saved(line.data, su=su, order="<")
    Path("out").write_bytes(
        subprocess.run(
            [*COMMAND, "run", "-", "-"], input=Path("in").read_bytes(), capture_output=True, check=True
        ).stdout
    )
    assert (
        relative_error(line.data - np.array([trace.data for trace in obspy.read("out", "SU")]), line.multiples) < 2e-3
    )


REFUSALS = {
    "--shot-spacing": NOWHERE,
    "--near-offset": {**NOWHERE, "offset": 0},
    "duplicates": {"permute": np.r_[: len(SHOT), 5]},
    "stacked": {
        "gx": 1250 * np.arange(len(SHOT)),
        "sx": 1250 * np.arange(len(SHOT)),
        "gy": 0,
        "sy": 0,
        "offset": 0,
        "record": 0 * SHOT + np.arange(len(SHOT)),
    },
    "absurd grid": {
        "offset": 0,
        "gx": coordinates(heading=(1, 0))["gx"] - 4e7 * (ORDER == 0),
        "sx": coordinates(heading=(1, 0))["sx"],
        "sy": 0,
        "gy": 0,
    },
    "as on the sea bed": {"offset": 0, "sx": 1250 * SHOT, "sy": 1, "gx": 15_000, "gy": 1250 * CHANNEL},
    "cover an area": {
        "offset": 0,
        **{f"{end}x": 40_000 * np.cos(at / 4) for end, at in (("s", SHOT), ("g", SHOT - CHANNEL / 8))},
        **{f"{end}y": 40_000 * np.sin(at / 4) for end, at in (("s", SHOT), ("g", SHOT - CHANNEL / 8))},
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause_and_leave_nothing(cli, line, message, monkeypatch):
    monkeypatch.setattr(line_run, "calibrate", lambda *_: pytest.fail("the solve began"))
    status, _, error = cli(*saved(line.data, **REFUSALS[message]))
    assert status == 1 and message in error and [path.name for path in Path().iterdir()] == ["in"]


def test_an_absurd_grid_is_refused_under_a_memory_cap(cli, line):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    finished = subprocess.run(
        [*COMMAND, *saved(line.data, **REFUSALS["absurd grid"])], preexec_fn=cap, capture_output=True, text=True
    )
    assert finished.returncode == 1 and "absurd grid" in finished.stderr


def test_bad_samples_and_bad_outputs(cli, line):
    data = line.data.copy()
    data[41, 7] = np.inf
    assert "trace 42, sample 8" in cli(*saved(data))[2]
    saved(line.data)
    Path("link").symlink_to("in")
    for outputs, message in (
        (["link"], "both an input"),
        (["nowhere/out"], "Cannot write"),
        (["."], "folder"),
        (["out", "--multiples", "out"], "two outputs"),
    ):
        status, _, error = cli("run", "in", *outputs)
        assert status == 1 and message in error
    assert "Cannot read" in cli("run", "absent", "out")[2]


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=["full disk", "Ctrl-C"]
)
def test_an_interrupted_write_keeps_the_earlier_output(cli, line, failure, monkeypatch):
    def fail(*arguments):
        raise failure

    command = saved(line.data)
    Path("out").write_text("earlier")
    monkeypatch.setattr(writing, "encode", fail)
    assert cli(*command, "--multiples", "m")[0] != 0
    assert Path("out").read_text() == "earlier" and sorted(path.name for path in Path().iterdir()) == ["in", "out"]


@pytest.mark.parametrize("flags", [[], ["--method", "srme"], ["--method", "hybrid"]], ids=str)
def test_a_small_budget_leaves_steps_for_the_impulse_response(cli, small, flags):
    write_streamer(small, "in", 8)
    command = ["run", "in", "out", "--impulse-response", "g", "--summary", "s", *flags, "--iterations"]
    status, _, messages = cli(*command, 1)
    assert status == 1 and "at least two" in messages and not Path("out").exists()
    assert cli(*command, 6)[0] == 0 and gpu_epsi.read("g").samples.any()
    assert json.loads(Path("s").read_text())["gradient_steps"] == 6


@pytest.mark.parametrize("iterations", [1, 2, 3])
@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--accelerate", "none"],
        ["--accelerate", "multigrid"],
        ["--method", "epsi"],
        ["--gaps", "relinearize"],
        ["--transform", "curvelet"],
    ],
    ids=str,
)
def test_direct_primaries_are_never_zero_without_a_word(cli, small, flags, iterations):
    write_streamer(small, "in", 8)
    status, _, messages = cli("run", "in", "out", "--direct", "d", "--iterations", iterations, *flags)
    if status:
        assert "at least two" in messages
    else:
        assert gpu_epsi.read("d").samples.any() or "allow more --iterations" in messages
