"""Reels, padding, labels, gzip, folders and revision 2: each is read, and written back as it came."""

import gzip
import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError
from gpu_epsi.files import containers, layout, reels
from tests.segy import encode
from tests.support import needed, relative_error, ricker, streamer

segyio = needed("segyio")

RNG = np.random.default_rng(0)
LABEL = f"{1:4}SY2.0RECORDB1  {0:10}{0:10}14-MAR-2004".ljust(128)
REVISION_2 = [(3501, "B", 2), (3297, "I", 0x01020304)]
NOTES = "((SEG: Observer Notes))\r\nSea state 3".ljust(3200).encode() + b"((SEG: EndText))".ljust(3200)


def samples_of(length):
    return np.random.default_rng(1).integers(-99, 99, (12, length)).astype("f4")


def swapped(content, start=3600):
    content = np.frombuffer(content, np.uint8).copy()
    for part in (content[3200:3500], content[3502:3600], content[start:]):
        part.view("u2").byteswap(inplace=True)
    return content.tobytes()


def forms(x):
    def reel(part=slice(None), **options):
        return encode(x[part], record=np.arange(12)[part], **options)

    first, second, third = slice(5), slice(5, 6), slice(6, None)
    extended = {"binary": [(3505, "h", 1)], "extended": b"more".ljust(3200)}
    return {
        "three reels": reel(first) + reel(second) + reel(third),
        "little-endian IBM reels": b"".join(reel(part, order="<", code=1) for part in (first, second, third)),
        "reels of integers": b"".join(reel(part, code=3) for part in (first, second, third)),
        "reels without counts": b"".join(reel(part, ns=0) for part in (first, second, third)),
        "reels with extended headers": reel(first) + reel(second, **extended) + reel(third, **extended),
        "labelled and padded reels": b"".join(
            LABEL.encode() + reel(part) + bytes(700) for part in (first, second, third)
        ),
        "reels with trailers": b"".join(
            reel(part, binary=[*REVISION_2, (3529, "i", 2)], trailer=NOTES) for part in (first, second, third)
        ),
        **{f"padding with {byte}": reel() + bytes([byte]) * 5001 for byte in (0, 0x20, 0x40, 0xFF)},
        "padded SU": reel(su=True) + bytes(512),
        "a label": LABEL.encode() + reel(),
        "an EBCDIC label": LABEL.encode("cp037") + reel(),
        "a label that the first trace's place counts": LABEL.encode()
        + reel(binary=[*REVISION_2, (3521, "Q", 6928)], extended=bytes(3200)),
        "an open trailer": reel(binary=[*REVISION_2, (3529, "i", -1)], trailer=NOTES),
        "an open trailer of binary data": reel(
            binary=[*REVISION_2, (3529, "i", -1), (3513, "Q", 12)], trailer=RNG.bytes(3200)
        ),
        **{f"swapped pairs, format {code}": swapped(reel(binary=REVISION_2, code=code)) for code in (1, 3, 5, 6)},
    }


@pytest.mark.parametrize("length", [20, 240])  # a reel's headers are as long as three traces of 240 samples
@pytest.mark.parametrize("name", forms(samples_of(20)))
def test_forms_are_read_and_written_back(tmp_path, name, length):
    x, source, copy = samples_of(length), tmp_path / "in", tmp_path / "out"
    source.write_bytes(forms(x)[name])
    traces = gpu_epsi.read(source)
    assert (
        np.array_equal(traces.samples, x)
        and traces.headers["record"].tolist() == list(range(12))
        and traces.dt == 0.004
    )
    gpu_epsi.write(copy, -x, like=traces)
    assert np.array_equal(gpu_epsi.read(copy).samples, -x)
    gpu_epsi.write(copy, x, like=traces)
    assert "integers" in name or "format 3" in name or copy.read_bytes() == source.read_bytes()


def test_gzip_in_and_out(tmp_path):
    x, content = samples_of(20), encode(samples_of(20))
    (tmp_path / "in").write_bytes(gzip.compress(content[:5000]) + gzip.compress(content[5000:]))
    gpu_epsi.write(tmp_path / "out.sgy.gz", x, like=gpu_epsi.read(tmp_path / "in"))
    gpu_epsi.write(tmp_path / "out.sgy", x, like=tmp_path / "in")
    assert gzip.decompress((tmp_path / "out.sgy.gz").read_bytes()) == (tmp_path / "out.sgy").read_bytes() == content


def test_extension_1_overrides_the_standard_fields(tmp_path):
    content = bytearray(encode(samples_of(20), binary=[*REVISION_2, (3507, "i", 1)], extra=1, scalar=-10, sx=70, gx=30))
    for start in range(3600 + 240, len(content), 560):
        for byte, kind, value in (
            (17, "q", 55),
            (41, "d", 7.5),
            (97, "d", 1234.56),
            (129, "d", -12.5),
            (233, "8s", b"SEG00001"),
        ):
            struct.pack_into(">" + kind, content, start + byte - 1, value)
    (tmp_path / "in").write_bytes(content)
    header = gpu_epsi.read(tmp_path / "in").headers[3]
    assert (header["record"], header["receiver_depth"], header["offset"], header["gx"]) == (55, 7.5, -12.5, 30)
    assert header["sx"] / 10 == pytest.approx(1234.56)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(("stored", "stated"), [(5, 1), (1, 5), (5, 5), (1, 1)])
def test_the_samples_overrule_a_wrong_format_code(tmp_path, caplog, stored, stated, noise, order):
    time = 0.004 * np.arange(300)
    x = 40 * np.array([np.convolve(row, ricker(time[:30] - 0.06, 25), "same") for row in RNG.standard_normal((8, 300))])
    x = (x + noise * 30 * RNG.standard_normal(x.shape)) / (1 + 9 * time)
    (tmp_path / "in").write_bytes(encode(x, code=stored, order=order, binary=[(3225, "h", stated)]))
    assert relative_error(gpu_epsi.read(tmp_path / "in").samples, x) < 1e-6 and ("plainly" in caplog.text) == (
        stored != stated
    )
    gpu_epsi.write(tmp_path / "out", x, like=tmp_path / "in")
    with segyio.open(tmp_path / "out", ignore_geometry=True, endian="big" if order == ">" else "little") as file:
        assert relative_error(file.trace.raw[:], x) < 1e-6


def test_unnormalised_ibm_floats_stay_ibm(tmp_path):
    counts = np.round(2.0**19 * RNG.standard_normal((8, 300))).astype(np.int64)
    words = (counts < 0) << 31 | (66 + np.arange(300) // 100) << 24 | np.abs(counts)
    (tmp_path / "in").write_bytes(encode(words.astype("u4").view("i4"), code=2, binary=[(3225, "h", 1)]))
    assert np.array_equal(gpu_epsi.read(tmp_path / "in").samples, counts * 16.0 ** (np.arange(300) // 100 - 4))


def test_floats_made_from_integers_declare_revision_1(tmp_path):
    (tmp_path / "in").write_bytes(encode(samples_of(20), code=3, binary=[(3505, "h", 7777)]))
    gpu_epsi.write(tmp_path / "out", samples_of(20), like=tmp_path / "in")
    assert (tmp_path / "out").read_bytes()[3500:3506] == bytes((1, 0, 0, 1, 0, 0))
    with segyio.open(tmp_path / "out", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], samples_of(20))


def test_a_folder_of_shots(cli, small):
    shot, receiver = streamer(12, 3, 18)
    data, names = (
        small.traces(shot, receiver)[0],
        [f"shot{number}.sgy" + ".gz" * (number == 4) for number in range(1, 13)],
    )
    Path("in").mkdir()
    for name, gather in zip(names, np.split(data, 12)):  # each file has the same record number
        content = encode(gather, record=1, offset=-15 * np.arange(3, 19))
        Path("in", name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    Path("in/notes.txt").write_text("Sea state 3")
    expected = gpu_epsi.estimate_primaries(
        data.reshape(12, 16, -1), 0.004, 15, near_offset=45, shot_spacing=15
    ).primaries
    for report in (["--report", "r"], []):  # the second run finds the first one's folder
        status, _, messages = cli(
            "run", "in", "out", "--shot-spacing", 15, "--multiples", "m.sgy", "--reconstructed", "near", *report
        )
        assert (
            status == 0
            and "notes.txt" in messages
            and sorted(path.name for path in Path("out").iterdir()) == sorted(names)
        )
    assert (
        relative_error(gpu_epsi.read("out").samples, expected) < 1e-5
        and Path("out", names[3]).read_bytes()[:2] == b"\x1f\x8b"
    )
    with segyio.open("m.sgy", ignore_geometry=True) as joined:
        assert relative_error(data - joined.trace.raw[:], expected) < 1e-5
    assert "both an input" in cli("run", "in", "in/")[2] and "input's folder" in cli("run", "in", "in/new.sgy")[2]
    Path("in", names[0]).write_bytes(b"")
    assert "shot1.sgy is empty" in cli("run", "in", "new")[2] and not list(Path().glob("*new*")) + list(
        Path().glob(".*")
    )


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("line.sgy", content)
    return stream.getvalue()


X = samples_of(20)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (encode(X) + encode(X[:, :15]), "Reel 2 .* differs"),
        (encode(X) + encode(X, code=2), "Reel 2 .* differs"),
        (encode(X) + encode(X)[:-9], "Reel 2 .* truncated"),
        (encode(X)[:-200], "truncated"),
        (gzip.compress(encode(X))[:-20], "damaged gzip"),
        (zipped(encode(X)), "zip archive"),
    ],
    ids=range(6),
)
def test_broken_forms_are_named(tmp_path, content, cause):
    (tmp_path / "in").write_bytes(content)
    with pytest.raises(EpsiError, match=cause):
        gpu_epsi.read(tmp_path / "in")


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "ALWAYS_UNPACKED", 1 << 20)
    monkeypatch.setattr(containers, "MOST_FILES", 2)
    monkeypatch.setattr(reels, "MOST_REELS", 2)
    monkeypatch.setattr(layout, "MOST_EXTENDED_HEADERS", 2)
    contents = (
        gzip.compress(bytes(1 << 24)),
        3 * encode(X),
        encode(X, binary=[(3501, "B", 1), (3505, "h", -1)], extended=bytes(32000)),
    )
    for number, content in enumerate(contents):
        (tmp_path / str(number)).write_bytes(content)
    for path in (*tmp_path.iterdir(), tmp_path):
        with pytest.raises(EpsiError, match="limit"):
            gpu_epsi.read(path)
