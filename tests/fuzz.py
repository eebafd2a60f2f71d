"""A seeded fuzz of every reader. `python -m tests.fuzz MINUTES` runs it for that long under a memory cap."""

import gzip
import io
import itertools
import logging
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

import gpu_epsi
from gpu_epsi import EpsiError
from gpu_epsi.api.inputs import Stated
from gpu_epsi.api.summary import file_info
from gpu_epsi.files.fields import KINDS, READ, STANDARD
from gpu_epsi.files.wavelets import read_wavelet
from tests.files.test_forms import LABEL, NOTES, REVISION_2, swapped
from tests.files.test_tables import NAVIGATION, SAVED, WAVELET
from tests.segy import encode
from tests.support import ricker

MEMORY_CAP, SLOWEST = 3 << 30, 20  # bytes, and seconds for one case
SHOT, CHANNEL = np.divmod(np.arange(80), 10)
EXTREMES = [b"\0" * 8, b"\xff" * 8, b"\x7f" + b"\xff" * 7, b"\x80" + b"\0" * 7, b"\0\1" * 4, b"\x7f\xc0\0\0" * 2]
WORDS = [*',;\t"#.-e \n\0', "1e999", "nan", "9" * 400, "\ufeff", "\r", "x", "1,000", "\u0663"]


@cache
def seismic():
    time = 0.004 * np.arange(60)
    x = 90 * ricker(time - np.hypot(0.08, (3 + CHANNEL[:, None]) * 12.5 / 1500), 25) + np.sin(SHOT[:, None] + 60 * time)
    fields = {"record": SHOT + 1001, "channel": CHANNEL + 1, "offset": -12.5 * (3 + CHANNEL), "scalar": -10}
    fields |= {"sx": 1e6 + 125 * SHOT, "gx": 1e6 + 125 * (SHOT - 3 - CHANNEL), "sy": 5e6, "gy": 5e6}
    plain, array = encode(x, **fields), io.BytesIO()
    np.save(array, x.reshape(8, 10, -1))
    return [  # each with the place of its first trace, and a trace's size
        (plain, 3600, 480),
        (encode(x, code=1, order="<", **fields), 3600, 480),
        (
            encode(x, code=3, binary=[(3213, "h", 8), (3215, "h", 2)], **fields | {"sx": 0, "gx": 0, "offset": 0}),
            3600,
            360,
        ),
        (encode(x, **fields | {"gx": 0, "gy": 0}), 3600, 480),
        (encode(x, su=True, **fields), 0, 480),
        (LABEL.encode() + plain + bytes(300) + plain[:3600] + plain[-4800:], 3728, 480),
        (encode(x, binary=[*REVISION_2, (3507, "i", 1), (3529, "i", -1)], extra=1, trailer=NOTES, **fields), 3600, 720),
        (swapped(encode(x, binary=REVISION_2, **fields)), 3600, 480),
        (array.getvalue(), 0, 128),
    ]


def spoilt_seismic(rng):
    content, start, size = seismic()[rng.integers(len(seismic()))]
    content, places = bytearray(content), list(STANDARD.values())
    for _ in range(rng.integers(1, 5)):
        value = EXTREMES[rng.integers(len(EXTREMES))] if rng.random() < 0.5 else rng.bytes(8)
        field, kind, first = places[rng.integers(len(places))], rng.integers(6), rng.integers(80)
        if kind == 0:
            spots = [start - 400 + rng.choice([*range(12, 28), *range(52, 100), *range(300, 332)])]
        elif kind < 4:  # one trace, a shot, or all
            spots = (
                start
                + field.byte
                - 1
                + size * [np.arange(1) + first, np.arange(10) + first // 10 * 10, np.arange(80)][kind - 1]
            )
        else:
            spots = rng.integers(0, len(content), 1 if kind == 4 else 30)
        for spot in spots:
            value = rng.bytes(8) if rng.random() < 0.02 else value
            if 0 <= spot < len(content) - 8:
                content[spot : spot + field.size] = value[: field.size]
    cut, choice = rng.integers(len(content)), rng.random()
    content = content[:cut] if choice < 0.06 else content + content[:cut] if choice < 0.12 else content
    if rng.random() < 0.08:
        content = bytearray(gzip.compress(content, 1))
        content[rng.integers(len(content))] ^= rng.integers(2)
    return content


def spoilt_text(rng, text):
    text = list(SAVED.values())[rng.integers(len(SAVED))](text)
    for _ in range(rng.integers(0, 4)):
        place = rng.integers(len(text) + 1)
        text = text[:place] + WORDS[rng.integers(len(WORDS))] + text[place + rng.integers(0, 6) :]
    return text.encode(rng.choice(["utf-8", "utf-16"]))


def one_case(seed, folder):
    """Returns whether it was read or refused. Anything but a clear error is raised, and so is any warning."""
    rng, file, table = np.random.default_rng(seed), folder / "in", folder / "table"
    navigation = NAVIGATION + "".join(f"{1004 + i},{431036 + 12 * i},{6712027 + 9 * i}\n" for i in range(5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            if rng.random() < 0.15:
                table.write_bytes(spoilt_text(rng, WAVELET) if rng.random() < 0.8 else spoilt_seismic(rng))
                assert np.isfinite(read_wavelet(table, 0.004)[0]).all()
                return "read"
            file.write_bytes(spoilt_seismic(rng))
            table.write_bytes(spoilt_text(rng, navigation))
            flags = (37.5, 12.5, 12.5) if rng.random() < 0.25 else (None, None, 12.5 if rng.random() < 0.3 else None)
            header = f"{rng.choice(READ)}={rng.integers(1, 241)}:{rng.choice(KINDS)}" if rng.random() < 0.15 else None
            stated = Stated.of(
                0.004 if rng.random() < 0.2 else None,
                *flags,
                False,
                False,
                header,
                table if rng.random() < 0.2 else None,
            )
            problems = file_info(file, "in", stated)["problems"]
            samples = gpu_epsi.read(file).samples
            gpu_epsi.write(folder / "out", np.ones_like(samples), like=file)
            assert gpu_epsi.read(folder / "out").samples.shape == samples.shape
            return "described" if problems else "read"
        except EpsiError as error:
            assert str(error).endswith(".") and len(str(error)) < 1000
            return "refused"


def main(minutes, first=0):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    logging.disable()
    outcomes, end = Counter(), time.monotonic() + 60 * minutes
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.count(int(first)):
            if (started := time.monotonic()) > end:
                break
            try:
                outcome = one_case(seed, Path(folder))
            except Exception as error:
                frame = [
                    frame
                    for frame in traceback.extract_tb(error.__traceback__)
                    if "site-packages" not in frame.filename
                ][-1]
                outcome = f"FAILED at {Path(frame.filename).name}:{frame.lineno} with {type(error).__name__}"
                if outcome not in outcomes:
                    print(f"seed {seed}: {outcome}: {error}", flush=True)
            outcomes[outcome if time.monotonic() - started < SLOWEST else f"FAILED by its time, seed {seed}"] += 1
    print(dict(outcomes))
    return any(outcome.startswith("FAILED") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
