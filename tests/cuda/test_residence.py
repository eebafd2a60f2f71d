"""What crosses the bus, and when: traces go up once, ahead of need, and results come down once."""

import threading
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.api.outputs import TraceOutputs
from gpu_epsi.backends.interface import STAGING_BYTES
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.backends.store import RowStore
from gpu_epsi.files.reading import SeismicFile
from gpu_epsi.pipeline import assessor, products
from gpu_epsi.runtime import devices
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.cuda import standin
from tests.cuda.standin_arrays import counts, traffic
from tests.support import padded, relative_error, slow, write_streamer


@pytest.fixture
def card(fake_cupy, monkeypatch):
    backend = select_backend("cuda")[0]
    monkeypatch.setattr(standin.machine, "serial", True)
    counts.clear()
    traffic.clear()
    return backend


def removed(folder, **choices):
    summary = gpu_epsi.run(folder / "in", folder / "out", settings=Settings(**choices))
    return gpu_epsi.read(folder / "in").samples - gpu_epsi.read(folder / "out").samples, summary


@pytest.mark.parametrize("earth", [slow("relief"), "level"])
def test_a_raw_line_crosses_the_bus_once_each_way(card, request, tmp_path, earth, monkeypatch):
    again = Counter()  # by the assessment, whose sample is a large part of a short line

    def counted(step):
        def call(*given):
            before = Counter(traffic, waits=counts["waits"])
            found = step(*given)
            again.update(Counter(traffic, waits=counts["waits"]) - before)
            return found

        return call

    for step in ("observe", "evidence"):
        monkeypatch.setattr(assessor.Assessor, step, counted(getattr(assessor.Assessor, step)))
    if earth == "relief":  # padded, since the figure is for traces of a usual length
        line = padded(request.getfixturevalue("deepening"), 420)
    else:
        line = model_raw(replace(RAW_PRESETS["platform"], channels=60), shots=80).recorded()
    (tmp_path / "in").write_bytes(line.segy())
    multiples = removed(tmp_path, device="cuda")[0]
    assert line.attenuation(multiples) > 7
    for way, most in (("up", 0.4), ("down", 0.12)):
        assert 1 <= (traffic[way] - again[way]) / line.data.nbytes <= 1.2, traffic
        assert 0 < again[way] / line.data.nbytes <= most, again
    assert counts["waits"] - again["waits"] <= {"relief": 920, "level": 400}[earth] and again["waits"] < 300, counts
    assert traffic["planned"] == 2 * STAGING_BYTES and traffic["pinned"] <= 1 << 20


def test_a_long_clean_line_is_read_ahead_and_written_behind(card, small, tmp_path, monkeypatch):
    size = write_streamer(small, tmp_path / "in", 900)[0].nbytes
    expected, events = removed(tmp_path, device="cpu")[0], []

    def noting(owner, name, event):
        call = getattr(owner, name)
        note = lambda: events.append((event, threading.current_thread().name.split("_")[0]))  # noqa: E731
        monkeypatch.setattr(owner, name, lambda *given: note() or call(*given))

    noting(products, "separate", "solve")
    noting(SeismicFile, "read", "read")
    noting(TraceOutputs, "keep", "write")
    monkeypatch.setattr(devices, "KEPT_SHARE", 0.9 * size / standin.machine.free)  # so that it does not all fit
    found, summary = removed(tmp_path, device="cuda")
    assert summary["pieces"] >= 3 and relative_error(found, expected) < 5e-3
    assert ("read", "gpu-epsi-reader") in events[events.index(("solve", "MainThread")) :]
    assert [thread for event, thread in events if event == "write"] == ["gpu-epsi-writer"] * summary["pieces"]


def test_a_failure_to_write_behind_ends_the_run_and_leaves_nothing(card, small, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    write_streamer(small, tmp_path / "in", 30)
    monkeypatch.setattr(TraceOutputs, "keep", full)
    with pytest.raises(OSError, match="No space"):
        removed(tmp_path, device="cuda", iterations=4)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.parametrize("capacity", [0, 7, 30, 64])
def test_a_store_always_gives_the_rows_that_were_asked_for(card, rng, capacity):
    rows = rng.standard_normal((64, 5)).astype(np.float32)
    store = RowStore(card, rows.__getitem__, 64, card.zeros((capacity, 5)))
    for _ in range(200):
        now, later = (rng.permutation(64)[: rng.integers(1, 25)] for _ in range(2))
        if rng.random() < 0.5:
            store.read_ahead(now, later)
        for wanted in (now, later)[: rng.integers(1, 3)]:
            assert np.array_equal(card.download(store.read(wanted)), rows[wanted])


def test_windows_that_overlap_send_each_row_once_and_never_wait_for_the_next(card):
    rows, reads, gate = np.ones((100, 3), np.float32), [], threading.Semaphore(0)

    def reader(indices):
        assert threading.current_thread() is threading.main_thread() or gate.acquire(timeout=20)
        reads.extend(indices)
        return rows[indices]

    store, windows = RowStore(card, reader, 100, card.zeros((40, 3))), [np.arange(20) + 10 * i for i in range(9)]
    for now, later in zip(windows, windows[1:]):
        store.read_ahead(now, later)
        store.read(now)  # while the reader of the next is held up
        gate.release()
    store.read(windows[-1])
    assert reads == list(range(100))


@pytest.mark.parametrize("factor", [1e-38, 1e30])
def test_a_card_takes_data_of_any_size(card, small, factor):
    data, settings = small.cubes()[0][:14, :14, :150], Settings(device="cuda", iterations=5)
    plain, scaled = (
        gpu_epsi.estimate_primaries(data.astype(float) * size, 0.004, 15, settings=settings).multiples / size
        for size in (1, factor)
    )
    assert plain.any() and relative_error(scaled, plain) < 2e-3
