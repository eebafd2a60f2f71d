"""Files as they really come: each is read rightly, or refused with the cause."""

import contextlib
import json

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError
from gpu_epsi.api.inputs import Stated
from gpu_epsi.api.summary import file_info
from gpu_epsi.backends.loops.ibm import from_ibm, to_ibm
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.files.wavelets import read_wavelet, wavelet_bytes
from gpu_epsi.files.writing import writer_like
from gpu_epsi.survey.sampling import Gains
from tests import fuzz
from tests.properties import HealthCheck, given, settings, st
from tests.segy import encode, ibm_word

SAMPLES = np.random.default_rng(0).integers(-100, 100, (12, 20)).astype(np.float32)
REVISION_2 = (3501, "B", 2)
END_TEXT = b"first".ljust(3200) + b"((  seg: endTEXt ))".ljust(3200)
LAYOUTS = {
    **{f"format {code} {order}": {"code": code, "order": order} for code in (1, 2, 3, 5, 6, 7, 8, 9) for order in "<>"},
    **{f"SU {order}": {"su": True, "order": order} for order in "<>"},
    "no count in the traces": {"ns": 0},
    "a stale count in the traces": {"ns": 462},
    "no count in the file header": {"binary": [(3221, "H", 0)]},
    "a stale count in the file header that fits the size": {"binary": [(3221, "H", 100)]},
    "a negative interval in the file header": {"binary": [(3217, "h", -2)]},
    "no interval in the traces": {"dt": 0},
    "ASCII text with NULs": {"text": b"C 1 ASCII\0\0"},
    "extended headers": {"binary": [(3505, "h", 2)], "extended": bytes(6400)},
    "extended headers until EndText": {"binary": [(3505, "h", -1)], "extended": END_TEXT},
    "junk for the extended count in revision 0": {"binary": [(3505, "h", 7777)]},
    "trace header extensions of 2.0": {"binary": [REVISION_2, (3507, "i", 1)], "extra": 1},
    "trace header extensions of 2.1": {"binary": [REVISION_2, (3507, "h", 1)], "extra": 1},
    "revision 2 counts": {
        "binary": [REVISION_2, (3221, "H", 0), (3217, "h", 0), (3269, "i", 20), (3273, "d", 4000.0)],
        "ns": 0,
        "dt": 0,
    },
    "a trailer": {"binary": [REVISION_2, (3529, "i", 1)], "trailer": END_TEXT[3200:]},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "misleading.txt"


def read(path, content):
    path.write_bytes(content)
    return gpu_epsi.read(path)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_are_read_and_copied(path, name):
    traces = read(path, encode(SAMPLES, record=np.arange(12), **LAYOUTS[name]))
    assert (
        np.array_equal(traces.samples, SAMPLES)
        and traces.dt == 0.004
        and traces.headers["record"].tolist() == list(range(12))
    )
    copy = path.with_name("copy")
    copy.touch()
    writer = writer_like(open_seismic(path), (copy, "copy"), Gains.none(12), 0.004)
    writer.begin()
    writer.write(np.arange(12)[::-1], SAMPLES[::-1])
    assert np.array_equal(gpu_epsi.read(copy).samples, SAMPLES)
    assert writer.notes or copy.read_bytes() == path.read_bytes()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("length", [257, 1028, 40000])
def test_su_counts_that_are_large_or_read_the_same_both_ways(path, order, length, rng):
    samples = rng.standard_normal((2, length)).astype(np.float32)
    assert np.array_equal(read(path, encode(samples, su=True, order=order)).samples, samples)


def test_more_traces_than_sixteen_bits_count(path, small):
    index = np.arange(33000)
    assert len(read(path, small.segy(index, index, np.ones((33000, 1)))).samples) == 33000


def test_ibm_floats(path, rng):
    assert from_ibm(np.array([0xC276A000, 0x42010000, 0x44000100, 0], np.uint32)).tolist() == [-118.625, 1, 1, 0]
    values = (rng.standard_normal(5000) * 10.0 ** rng.integers(-30, 30, 5000)).astype(np.float32)
    assert np.abs(to_ibm(values).astype(int) - [ibm_word(value) for value in values.tolist()]).max() <= 1  # it rounds


@pytest.mark.parametrize(
    ("fields", "delay"),
    [
        ({"delay": -100}, -0.1),
        ({"delay": 10000, "time_scalar": -10}, 1),
        ({"delay": 8, "time_scalar": 77, "su": True}, 0.008),
        ({"delay": 400, "time_scalar": -10, "su": True}, 0.04),
    ],
)
def test_delays(path, fields, delay):
    assert read(path, encode(SAMPLES, **fields)).headers["delay"] == pytest.approx(delay)


@pytest.mark.parametrize(
    ("options", "reason"), [({"su": True, "dt": 0}, "no sample interval"), ({"dt": 2000}, "disagree")]
)
def test_the_interval_is_never_guessed(cli, path, options, reason):
    assert read(path, encode(SAMPLES, **options)).dt is None
    assert json.loads(cli("info", path, "--json")[1])["dt"] is None and reason in cli("info", path)[1]
    status, _, error = cli("run", path, "out")
    assert status == 1 and "--dt" in error


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"Dear reader,\n" * 900, "not a SEG-Y"),
        (encode(SAMPLES)[:3600], "no traces"),
        (encode(SAMPLES)[:-9], "truncated.*trace 12"),
        (encode(SAMPLES, su=True)[:-9], "truncated.*trace 12"),
        (encode(SAMPLES, binary=[REVISION_2, (3513, "Q", 13)]), "declares 13"),
        (encode(SAMPLES, su=True) + encode(SAMPLES[:, :7], su=True), "differ in length"),
        (b"\x93NUMPY\x01\x00junk", "NumPy"),
    ],
    ids=range(8),
)
def test_broken_files_are_named(path, content, message):
    with pytest.raises(EpsiError, match=message):
        read(path, content)


def test_numpy_files_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(EpsiError, match="plain NumPy"):
        gpu_epsi.read(tmp_path / "a.npy")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=400)
@given(st.data(), st.booleans(), st.sampled_from("<>"))
def test_damaged_headers_give_right_data_or_our_error(path, data, su, order):
    shot, channel = np.divmod(np.arange(12), 6)
    content = bytearray(
        encode(SAMPLES, su=su, order=order, record=shot, channel=channel, sx=25 * shot + 200, gx=25 * (shot - channel))
    )
    start = 0 if su else 3600
    in_traces = st.builds(
        lambda trace, byte: start + 320 * trace + byte,
        st.integers(0, 11),
        st.integers(0, 239) | st.sampled_from([70, 71, 72, 88, 108, 114, 115, 116]),
    )
    # A format code changed to another of the same size is beyond any reader's notice.
    in_file = st.sampled_from([*range(3216, 3224), *range(3268, 3280), *range(3500, 3532)])
    for place in data.draw(st.lists(in_traces if su else in_traces | in_file, max_size=5)):
        content[place] = data.draw(st.integers(0, 255))
    length = data.draw(st.just(len(content)) | st.integers(0, len(content)))
    with contextlib.suppress(EpsiError):
        samples = read(path, content[:length]).samples
        assert len(samples) == (length - start) / 320 and np.array_equal(samples, SAMPLES[: len(samples)])
        assert file_info(path, "fuzzed", Stated())["traces"] == len(samples)


WAVELET = np.array([0.25, -1.5, 2.0, 0.125])
TEXT = wavelet_bytes("w.txt", WAVELET, 0.004, -0.008).decode()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        b'"time","amplitude"\n-0.008,0.25\n-0.004,-1.5\n\n0,2\n0.004,0.125',
        b"-0,008;0,25\n-0,004;-1,5\n0;2\n0,004;0,125\n",
        wavelet_bytes("w.npy", WAVELET, 0.004, -0.008),
        encode(WAVELET[None], su=True, delay=-8),
    ],
    ids=range(7),
)
def test_wavelet_files(path, content):
    path.write_bytes(content)
    samples, start = read_wavelet(path, 0.004)
    assert samples == pytest.approx(WAVELET, abs=1e-6) and start == pytest.approx(-0.008)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no wavelet"),
        (TEXT + "oops 1", "Line 7"),
        (TEXT.replace("version 1", "version 2"), "newer"),
        ("0 1\n40 2", "seconds"),
    ],
)
def test_bad_wavelet_files(path, text, message):
    path.write_text(text)
    with pytest.raises(EpsiError, match=message):
        read_wavelet(path, 0.004)


def test_a_slice_of_the_fuzz(tmp_path):
    outcomes = [fuzz.one_case(seed, tmp_path) for seed in (*range(400), 1143, 3615, 105560, 108106, 114186)]
    assert all(outcomes.count(kind) > 40 for kind in ("read", "described", "refused"))
