"""What a real card would do differently from NumPy, and what a new machine lacks."""

import ctypes
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy

import gpu_epsi
from benchmarks.card_steps import agreement
from gpu_epsi import EpsiError, Settings
from gpu_epsi.backends import selection
from gpu_epsi.backends.cpu import blas
from gpu_epsi.backends.cuda.backend import CudaBackend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.backends.selfcheck import check_against_cpu
from gpu_epsi.errors import Breakdown
from gpu_epsi.operators.volumes import add_at
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.conftest import REFERENCE
from tests.cuda import caches, standin
from tests.cuda.undefined import Undefined
from tests.support import MPIEXEC, relative_error


@pytest.fixture
def card(fake_cupy, monkeypatch):
    monkeypatch.setattr(standin.machine, "serial", True)
    return select_backend("cuda")[0]


def test_the_stand_in_refuses_what_cupy_leaves_undefined(card):
    values, twice = card.upload([1, 2, 3]), card.index([0, 0, 1])
    for undefined in (
        lambda: card.zeros((3,)).__setitem__(twice, values),
        lambda: values.__setitem__(card.index([2, 1, 0]), values),
        lambda: card.upload([np.inf]).astype(np.int32),
        lambda: card.upload([-1]).astype(np.uint8),
        lambda: card.zeros((1,), np.int32).__setitem__(..., card.upload([np.nan])),
        lambda: card.xp.fft.irfft(card.upload([1j, 1, 1]), 4),
        lambda: card.xp.fft.irfft(card.upload([1, 1, 1j]), 4),
    ):
        with pytest.raises(Undefined):
            undefined()
    with pytest.raises(IndexError):  # CuPy would wrap round
        values[card.index([3])]
    with pytest.raises(TypeError):
        values + [1, 2, 3]  # noqa: RUF005
    values[twice] = card.upload([5, 5, 6])
    assert card.download(values).tolist() == [5, 6, 3] and np.isnan(card.download(card.xp.empty(4))).all()


def test_rows_that_share_a_place_all_count(backend, rng):
    places, rows, expected = rng.integers(0, 9, 30), rng.standard_normal((30, 4)), np.ones((9, 4))
    found = backend.upload(expected)
    add_at(backend, found, places, backend.upload(rows))
    np.add.at(expected, places, rows)
    assert relative_error(backend.download(found), expected) < 1e-6


def test_a_line_whose_groups_share_stations_matches_the_cpu(card, canyon, tmp_path):
    offsets = canyon.offsets[:20] + np.tile([0, 0, 5.5, -5.5], 5)
    line = replace(canyon, data=canyon.data[:14, :20, :190], offsets=offsets, water_depth=canyon.water_depth[:14])
    (tmp_path / "in").write_bytes(line.segy())
    for device in ("cuda", "cpu"):
        summary = gpu_epsi.run(tmp_path / "in", tmp_path / device, settings=Settings(device=device, iterations=9))
    assert summary["removed_fraction"] > 0.01 and agreement(*(tmp_path / n for n in ("in", "cuda", "cpu"))) > 40


@pytest.mark.parametrize("call", ["divide", "solve"])
def test_a_singular_matrix_is_reported_once(backend, call):
    matrices = np.stack([np.eye(3), np.ones((3, 3))])
    dtype = np.complex64 if call == "divide" else np.float64
    with pytest.raises(Breakdown):
        getattr(backend, call)(backend.upload(matrices, dtype), backend.upload(matrices, dtype))
        backend.result(backend.zeros((1,)))
    assert backend.result(backend.upload([2])) == 2
    with pytest.raises(Breakdown):
        backend.result(backend.upload([1, np.inf]))


@pytest.mark.parametrize(("call", "first"), [("divide", 0), ("solve", 0), ("solve", 4), ("solve", 11)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_singular_solve_on_a_card_ends_the_run_and_writes_nothing(card, canyon, cli, monkeypatch, call, first):
    right, calls = getattr(CudaBackend, call), iter(range(10**6))

    def singular(self, a, b):
        (b if call == "divide" else a).__imul__(int(next(calls) != first))
        return right(self, a, b)

    monkeypatch.setattr(CudaBackend, call, singular)
    np.save("in.npy", canyon.data[:10, :16, :180])
    geometry = "--dt", 0.004, "--near-offset", 87.5, "--receiver-spacing", 12.5, "--shot-spacing", 25
    status, _, error = cli("run", "in.npy", "out.npy", "--device", "cuda", "--iterations", 5, *geometry)
    assert status == 1 and "singular" in error
    with pytest.raises(FileNotFoundError):
        np.load("out.npy")


def test_the_check_of_a_card_loads_every_library(card, monkeypatch):
    monkeypatch.setattr(caches, "kernels", set())
    shapes, solve = [], card.xp.linalg.solve
    monkeypatch.setattr(card.xp.linalg, "solve", lambda a, b: shapes.append(a.ndim) or solve(a, b))
    check_against_cpu(card)
    assert sorted(shapes) == [2, 3] and {"median", "sort", "argmax", "sum", "max"} <= {key[0] for key in caches.kernels}


def test_reduced_precision_is_refused_by_name(card, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.setattr(selection, "_checked", set())
    with pytest.raises(EpsiError, match=r"dense product.*CUPY_TF32"):
        select_backend("cuda")


def test_after_compiling_a_card_needs_hardly_another_kernel(card, cli, canyon, small, tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "kernels", set())
    status, printed, warned = cli("compile")
    compiled = len(caches.kernels)
    assert status == 0 and "kernels of Stand-in" in printed and not warned and compiled > 100
    (tmp_path / "in").write_bytes(model_raw(replace(RAW_PRESETS["shoal"], channels=30, samples=250)).recorded().segy())
    gpu_epsi.run(tmp_path / "in", tmp_path / "out")
    gpu_epsi.estimate_primaries(canyon.data[:12, :16, :180], 0.004, 12.5, near_offset=87.5, shot_spacing=25)
    gpu_epsi.estimate_primaries(small.cubes()[0][:14, :14], 0.004, 15)
    assert len(caches.kernels) < 1.05 * compiled


def test_metric_headers_never_load_pyproj(platform, tmp_path):
    """Not even where every other reading of them is tried, or where they call themselves degrees."""
    for name, headers in (("scalar", {"scalar": 10}), ("units", {"units": 3})):
        (tmp_path / name).write_bytes(platform.segy(**headers))
    code = "import sys; sys.modules['pyproj'] = None; from gpu_epsi.cli.main import main; sys.exit(main(sys.argv[1:]))"
    for name in ("scalar", "units"):
        done = subprocess.run([sys.executable, "-c", code, "info", tmp_path / name], capture_output=True, text=True)
        assert done.returncode == 0 and "12.5" in done.stdout, done.stderr


def test_a_scipy_that_counts_in_64_bits_is_given_such_sizes(monkeypatch):
    seen = []

    def noting(count, places):
        def routine(*pointers):
            seen.append([ctypes.c_int64.from_address(pointers[place]).value for place in places])

        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(routine)

    routines = {"sgemm": noting(13, (2, 3, 4, 7, 9, 12)), "sgesv": noting(8, (0, 1, 7))}
    monkeypatch.setattr(blas, "_routine", lambda _, name, count: routines[name])
    monkeypatch.setattr(
        scipy, "show_config", lambda mode: {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    )
    monkeypatch.setattr(blas, "_integer", blas._integer.__wrapped__)
    a, b, out, square = (np.ones((1, *shape), np.float32) for shape in ((2, 3), (3, 5), (2, 5), (3, 3)))
    blas.matmul(a, b, out, "", 1, 0)
    blas.divide(a, square)
    assert seen == [[5, 2, 3, 5, 3, 5], [3, 2, 0]]


@pytest.mark.skipif(not MPIEXEC, reason="no MPI launcher")
def test_ranks_send_messages_that_are_too_long_to_count_in_bytes():
    code = """
import numpy as np
from mpi4py.util import pkl5
from gpu_epsi.runtime.ranks import Ranks
pkl5._bigmpi.blocksize, sizes, describe = 1000, [], type(pkl5._bigmpi).__call__
type(pkl5._bigmpi).__call__ = lambda self, buffer: sizes.append(len(buffer)) or describe(self, buffer)
ranks = Ranks().join("")
assert [part.sum() for part in ranks.gather(lambda: np.full(5000, ranks.rank))] == [0, 5000] and max(sizes) > 1000
"""
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(
    "writer",
    [*(f"field_line.py write {cut}" for cut in ("complete", "streamer", "coarse")), "raw.py write --shots 40 marmousi"],
)
def test_reference_lines_agree_with_the_cpu(card, reference, tmp_path, writer):
    script, *words = writer.split()
    subprocess.run([sys.executable, REFERENCE / script, *words, tmp_path / "in"], check=True)
    for device in ("cuda", "cpu"):
        summary = gpu_epsi.run(tmp_path / "in", tmp_path / device, settings=Settings(device=device))
    assert summary["removed_fraction"] > 0.01 and agreement(*(tmp_path / n for n in ("in", "cuda", "cpu"))) > 40
