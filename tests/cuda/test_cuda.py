"""The CUDA back end without a card: real compilation, the real class on a stand-in, and names against real CuPy."""

import gc
import importlib
import inspect
import os
import re
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import gpu_epsi
from benchmarks.floors import inversion_of
from gpu_epsi import EpsiError, Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.backends import selection
from gpu_epsi.backends.cuda import kernels, memory
from gpu_epsi.backends.cuda.backend import CudaBackend
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selfcheck import check_against_cpu
from gpu_epsi.runtime.devices import choose_device, fitting
from gpu_epsi.runtime.memory import Needs
from gpu_epsi.runtime.ranks import Ranks
from tests.cuda import emulator, standin
from tests.cuda.standin_arrays import Device, counts, thread, traffic, used
from tests.support import COMMAND, needed, relative_error, towed_mask

METHODS = {
    "pilot": {},
    "none": {"accelerate": "none"},
    "multigrid": {"accelerate": "multigrid"},
    "epsi": {"method": "epsi"},
    "srme": {"method": "srme", "iterations": 2},
    "hybrid": {"method": "hybrid"},
    "relinearize": {"gaps": "relinearize"},
    "gauss-newton": {"gaps": "gauss-newton"},
    "reconstruct": {"gaps": "reconstruct"},
    "radon": {"gaps": "radon"},
    "curvelet": {"transform": "curvelet"},
    "curvelet, debiased": {"transform": "curvelet", "gaps": "nmo", "iterations": 20},
    "field": {"field": True, "receiver_depth": 6.0},
    "pattern": {"subtraction": "pattern"},
}
# CI installs CuPy and NVRTC, and there their absence is a failure.
needs_cupy = pytest.mark.skipif(
    importlib.util.find_spec("cupy") is None and "GPU_EPSI_VERIFY_CUDA" not in os.environ,
    reason="the verify-cuda extra is not installed",
)


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=pytest.mark.gpu)])
def cupy(request, monkeypatch):
    if request.param == "stand-in":
        standin.install(monkeypatch)
    elif not selection.gpu_count()[0]:
        pytest.skip("no CUDA device")
    return sys.modules["cupy"]


def tiny(line, stations=14):
    return line.cubes()[0][:stations, :stations]


def on_both(cupy, data, recorded=None, **choices):
    return [
        gpu_epsi.estimate_primaries(
            array, 0.004, 15, recorded=recorded, settings=Settings(device=device, **{"iterations": 9, **choices})
        )
        for array, device in ((data, "cpu"), (cupy.asarray(data), "cuda"))
    ]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.usefixtures("no_audit")
def test_every_method_matches_the_cpu(cupy, small, shelf, name, monkeypatch):
    if METHODS[name].get("transform"):
        needed("curvelets")
        monkeypatch.setattr(standin.machine, "serial", True)  # its arrays are large, and its kernels are the others'
    stations = 36 if name == "multigrid" else 14
    data = tiny(shelf)[..., :150] if name == "field" else tiny(small, stations)
    if METHODS[name].get("method") in ("srme", "hybrid"):  # least squares needs more than one multiple to fit
        data = shelf.cubes()[0][: (stations := 24), :stations]
    cpu, gpu = on_both(cupy, data, towed_mask(stations, 2, stations, 1 + (name == "multigrid")), **METHODS[name])
    assert gpu.device == "cuda" and isinstance(gpu.primaries, cupy.ndarray) and cpu.multiples.any()
    assert relative_error(gpu.multiples.get(), cpu.multiples) < (2e-2 if name in ("radon", "pattern") else 2e-3)


def test_a_raw_gather_matches_the_cpu(cupy, platform):
    data = platform.data[:, :32, :280]
    cpu, gpu = (
        gpu_epsi.estimate_primaries(array, 0.004, 12.5, near_offset=125, settings=Settings(device=device, iterations=9))
        for array, device in ((data, "cpu"), (cupy.asarray(data), "cuda"))
    )
    assert cpu.decisions == gpu.decisions and relative_error(gpu.multiples.get(), cpu.multiples) < 1e-2


def test_a_raw_line_matches_the_cpu(cupy, canyon):
    data, geometry = canyon.data[:12, :16, :180], {"near_offset": 87.5, "shot_spacing": 25}
    cpu, gpu = (
        gpu_epsi.estimate_primaries(array, 0.004, 12.5, settings=Settings(device=device, iterations=9), **geometry)
        for array, device in ((data, "cpu"), (cupy.asarray(data), "cuda"))
    )
    assert cpu.multiples.any() and relative_error(gpu.multiples.get(), cpu.multiples) < 1e-2


def test_noise_flat_earth_and_sparse_products_match_the_cpu(cupy, small, rng):
    data = tiny(small)
    cpu, gpu = on_both(cupy, data + 0.1 * data.std() * rng.standard_normal(data.shape, np.float32))
    assert relative_error(gpu.multiples.get(), cpu.multiples) < 3e-3
    cpu, gpu = on_both(cupy, small.cubes()[0][:1, :24], iterations=10, accelerate="none")
    assert relative_error(gpu.direct.get(), cpu.direct) < 3e-3


@pytest.mark.parametrize("method", ["l2", "huber", "pattern"])
def test_subtraction_matches_the_cpu(cupy, small, method):
    data, primaries = (cube[:2, :16] for cube in small.cubes())
    cpu = gpu_epsi.subtract(data, data - primaries, 0.004, method, device="cpu")
    gpu = gpu_epsi.subtract(cupy.asarray(data), cupy.asarray(data - primaries), 0.004, method, device="cuda")
    assert relative_error(gpu.get(), cpu) < 3e-3


def test_a_step_allocates_nothing_and_waits_once(fake_cupy, small):
    backend = selection.select_backend("cuda")[0]
    inversion = inversion_of(backend, tiny(small), 0.004, 15)
    inversion.calibrate()
    inversion.lasso.refresh()
    radius = inversion.lasso.pareto_increment(0)
    inversion.lasso.advance(radius)
    counts.clear()
    for _ in range(4):
        inversion.lasso.advance(radius)
    assert +counts == {"waits": 4, "downloads": 4}


def test_plans_are_freed_with_their_operator(fake_cupy):
    backend = selection.select_backend("cuda")[0]
    gc.collect()
    before, plan = standin.machine.plans, backend.fourier(16, 4)
    assert standin.machine.plans == before + 2
    del plan
    assert standin.machine.plans == before


def test_the_stand_in_refuses_host_arrays(fake_cupy):
    backend = selection.select_backend("cuda")[0]
    device, host = backend.zeros((3,)), np.zeros(3, np.float32)
    for mixed in (
        lambda: device + host,
        lambda: host * device,
        lambda: np.asarray(device),
        lambda: backend.dot(device, host),
    ):
        with pytest.raises(TypeError):
            mixed()


def test_the_emulator_catches_barrier_faults():
    code = kernels.source("vectors.cu")
    ones = np.arange(1, 513, dtype=np.float32)

    def sums(code, reverse):
        partials = np.zeros((3, kernels.MOST_BLOCKS))
        emulator.launch(code, "advance", 1, kernels.THREADS, [2 * ones, ones, np.int64(512), partials], reverse)
        return partials[:2, 0].tolist()

    assert (
        sums(code, False) == sums(code, True) == [2 * (ones.astype(float) ** 2).sum(), (ones.astype(float) ** 2).sum()]
    )
    racy = code.replace("__syncthreads();\n    value = warps[0];", "value = warps[0];")
    assert [sums(racy, False), sums(racy, True)] != [sums(code, False)] * 2
    with pytest.raises(RuntimeError, match="diverged"):
        sums(code.replace("__syncthreads();  //", "if (threadIdx.x < 64) __syncthreads();  //"), False)


def test_a_wrong_device_never_passes_silently(fake_cupy, monkeypatch, cli):
    monkeypatch.setattr(selection, "_checked", set())
    right = CudaBackend.matmul
    monkeypatch.setattr(
        CudaBackend,
        "matmul",
        lambda self, a, b, out, adjoint="", *scales: right(self, a, b, out, adjoint.strip("a"), *scales),
    )
    with pytest.raises(EpsiError, match="adjoint differs"):
        selection.select_backend("cuda")
    backend, reason = selection.select_backend("auto")
    assert backend.name == "cpu" and "failed its check" in reason
    status, out, _ = cli("devices")
    assert status == 1 and "FAILED" in out


def test_ranks_take_their_own_gpus(fake_cupy, monkeypatch, cli):
    monkeypatch.setattr(standin.machine, "devices", 2)
    assert [selection.select_backend("auto", rank)[0].description[-1] for rank in range(3)] == ["0", "1", "0"]
    assert cli("devices")[1].count("matches the CPU") == 2
    with pytest.raises(EpsiError, match="numbered 0 to 1"):
        selection.select_backend("cuda:2")


def test_the_check_of_a_card_makes_every_call_and_launches_every_kernel(fake_cupy, monkeypatch):
    backend, called, launched, launch = selection.select_backend("cuda")[0], set(), set(), kernels.Kernels.__call__
    calls = {
        name
        for name, member in vars(Backend).items()
        if callable(member) and not isinstance(member, type) and name[0] != "_"
    }
    for name in calls:
        monkeypatch.setattr(
            backend,
            name,
            partial(lambda name, call, *given: called.add(name) or call(*given), name, getattr(backend, name)),
        )
    monkeypatch.setattr(
        kernels.Kernels, "__call__", lambda self, name, *given: launched.add(name) or launch(self, name, *given)
    )
    check_against_cpu(backend)
    assert calls - called == {"free_bytes"}, "the one call whose result the CPU cannot check"
    assert launched == {kernel for name in kernels.FILES for kernel in kernels.signatures(name)}


def test_another_card_is_used_and_the_caller_s_stays_current(fake_cupy, small, monkeypatch):
    monkeypatch.setattr(standin.machine, "devices", 2)
    data = tiny(small, 10)
    result = gpu_epsi.estimate_primaries(
        fake_cupy.asarray(data), 0.004, 15, settings=Settings(device="cuda:1", iterations=4)
    )
    assert result.device == "cuda" and result.direct.card == result.primaries.card == 0
    gpu_epsi.subtract(data[:1], data[:1], 0.004, device="cuda:1")
    gpu_epsi.linear_operator(data, 0.004, device="cuda:1") @ data.ravel()
    assert thread.card == 0
    with Device(1), pytest.raises(ValueError, match="device 0"):
        result.primaries + 1


def test_large_uploads_take_no_pinned_buffer(fake_cupy):
    backend, values = selection.select_backend("cuda")[0], np.arange(1 << 20)
    traffic.clear()
    assert np.array_equal(backend.download(backend.upload(values)), values) and not traffic["pinned"]


def test_ranks_divide_a_card_that_they_share_and_say_which_have_none(fake_cupy, small, monkeypatch, caplog):
    class Pair(Ranks):
        """The other rank does as this one, but may have failed to find a card."""

        def __init__(self, alike):
            self.alike = alike

        def gather(self, work):
            own = work()
            return [own, own if self.alike else ("cpu", "no CUDA device was found")]

    line, settings = surveyed(tiny(small), 0.004, 15, None).line, Settings(device="cuda")
    needs = Needs.of(1e7, 1e6, "14 stations")
    monkeypatch.setattr(standin.machine, "free", 1.5 * needs.device)
    assert fitting(choose_device(settings, Pair(False)), line, needs, settings, Pair(False)).name == "cuda"
    assert "1 of 2 ranks run on the CPU" in caplog.text and "Rank 1: no CUDA device" in caplog.text
    with pytest.raises(EpsiError, match="of GPU memory"):
        fitting(choose_device(settings, Pair(True)), line, needs, settings, Pair(True))


def test_a_job_too_big_for_the_card_is_refused_or_goes_to_the_cpu(fake_cupy, small, monkeypatch):
    monkeypatch.setattr(standin.machine, "free", 100_000_000)
    with pytest.raises(EpsiError, match=r"needs .* of GPU memory .* 90 MB is free"):
        gpu_epsi.estimate_primaries(tiny(small), 0.004, 15, settings=Settings(device="cuda"))
    assert gpu_epsi.estimate_primaries(tiny(small), 0.004, 15).device == "cpu"


def test_free_memory_comes_from_nvml(fake_cupy, monkeypatch):
    calls = {
        "nvmlInit": None,
        "nvmlShutdown": None,
        "nvmlDeviceGetHandleByPciBusId": 0,
        "nvmlDeviceGetMemoryInfo": SimpleNamespace(free=123),
    }
    monkeypatch.setitem(
        sys.modules,
        "pynvml",
        standin.Module("pynvml", **{name: lambda *_, v=value: v for name, value in calls.items()}),
    )
    assert memory.free_bytes(fake_cupy, 0) == 123


def test_a_broken_cupy_breaks_nothing(tmp_path, small):
    (tmp_path / "cupy.py").write_text("raise OSError('libcuda is damaged')")
    np.save(tmp_path / "in.npy", tiny(small))
    command = [*COMMAND, "run", tmp_path / "in.npy", tmp_path / "out.npy", "--dt", "0.004", "--receiver-spacing", "15"]
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "capture_output": True, "text": True}
    automatic = subprocess.run(command, **options)
    forced = subprocess.run([*command, "--device", "cuda"], **options)
    assert automatic.returncode == 0 and "CPU" in automatic.stderr and "libcuda is damaged" in automatic.stderr
    assert forced.returncode == 1 and "[cuda13]" in forced.stderr and "Traceback" not in forced.stderr


@needs_cupy
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", kernels.FILES)
@pytest.mark.parametrize("double", [False, True])
def test_kernels_compile_without_spills(name, architecture, double):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(kernels.source(name, double), name, [], [])
    try:
        nvrtc.compileProgram(program, ["--std=c++17", f"-arch={architecture}", "--ptxas-options=-v"])
    finally:
        report = nvrtc.getProgramLog(program)
        print(report)
    assert set(re.findall(r"entry function '(\w+)'", report)) == set(kernels.signatures(name))
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"} and "warning" not in report


def test_launch_sizes_agree_with_the_header():
    header = kernels.source("common.cuh")
    assert f"#define THREADS {kernels.THREADS}\n#define MOST_BLOCKS {kernels.MOST_BLOCKS}\n" in header


def real_cupy_name(path):
    parts = path.split(".")
    found = importlib.import_module(parts[0])
    for depth, part in enumerate(parts[1:], 2):
        found = getattr(found, part) if hasattr(found, part) else importlib.import_module(".".join(parts[:depth]))
    return found


def parameters(function):
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Cython and ufuncs state theirs in the docstring
        stated = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])
        return (
            [part.split("=")[0].split(":")[0].split()[-1] for part in stated[1].split(",") if part.strip()]
            if stated
            else ["out"]
        )


@needs_cupy
def test_every_name_and_keyword_exists_in_real_cupy(small, monkeypatch, rng):
    with monkeypatch.context() as patch:
        standin.install(patch)
        patch.setattr(standin.machine, "serial", True)
        data = tiny(small, 12)
        noisy = standin.cupy.asarray(data + 0.1 * data.std() * rng.standard_normal(data.shape, np.float32))
        for choices in METHODS.values():
            gpu_epsi.estimate_primaries(
                noisy, 0.004, 15, recorded=towed_mask(12, 2, 12), settings=Settings(**{"iterations": 4, **choices})
            )
        test_free_memory_comes_from_nvml(standin.cupy, patch)
    offered = {f"cupy.{name}" for name in standin.FUNCTIONS.split()} | {
        f"cupy.ndarray.{name}" for name in standin.ndarray.METHODS.split()
    }
    assert len(used) > 50
    for path in offered | set(used):
        found = real_cupy_name(path)
        assert not used[path] or used[path] <= set(parameters(found)), path
    cufft, cublas = real_cupy_name("cupy.cuda.cufft"), real_cupy_name("cupy_backends.cuda.libs.cublas")
    assert (cufft.CUFFT_R2C, cufft.CUFFT_C2R, cublas.CUBLAS_OP_C) == (standin.R2C, standin.C2R, standin.OP_C)
    assert len(parameters(cufft.PlanNd)) >= len(parameters(standin.PlanNd))
    assert parameters(cufft.PlanNd)[:7] == parameters(standin.PlanNd)[:7]
    assert (cufft.CUFFT_D2Z, cufft.CUFFT_Z2D) == (standin.D2Z, standin.Z2D)
    for name in (kind + "gemmStridedBatched" for kind in "sdcz"):
        assert parameters(getattr(cublas, name)) == parameters(standin._gemm(np.float32))
    assert all(
        parameters(getattr(cublas, kind + name + "Batched")) == parameters(getattr(standin, "_" + name))[1:]
        for kind in "cz"
        for name in ("getrf", "getrs")
    )
