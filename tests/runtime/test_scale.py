"""Long lines, several ranks, and runs that are killed."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpu_epsi
from gpu_epsi.backends import host
from gpu_epsi.errors import Stopped
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline import products
from gpu_epsi.pipeline.records import Record
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.runtime import plan
from gpu_epsi.runtime.migrations import VERSION_1_FINDINGS
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.wavefield.job import Logbook
from tests.support import MPIEXEC, RELEASES, ROOT, relative_error, slow, streamer, write_streamer


def primaries(name="out"):
    return gpu_epsi.read(name).samples


def test_windows_score_as_the_whole_line_does(cli, small, short_windows, monkeypatch):
    truth = write_streamer(small, "in", 180)[1]
    assert cli("run", "in", "out", "--summary", "s", "--reconstructed", "r")[0] == 0
    monkeypatch.setattr(plan, "STRIDE", 100)
    assert cli("run", "in", "whole", "--summary", "w")[0] == 0
    assert json.loads(Path("s").read_text())["pieces"] > 3 and json.loads(Path("w").read_text())["pieces"] == 1
    assert score(primaries(), truth) > score(primaries("whole"), truth) - 0.5 > 19
    by_shot = np.linalg.norm((primaries() - truth).reshape(180, -1), axis=1)[10:-10]
    assert by_shot.max() < 1.5 * np.median(by_shot), "a seam"
    assert primaries("r").any(axis=1).all()


@pytest.mark.parametrize("name", ["small", slow("deepening")])
def test_the_least_memory_that_is_accepted_gives_the_same_result(cli, request, name):
    line = request.getfixturevalue(name)
    if name == "small":
        write_streamer(line, "in", 330, far=14)
    else:
        Path("in").write_bytes(line.segy())
    status, _, refusal = cli("run", "in", "out", "--max-memory", "100M")
    least = int(re.search(r"\((\d+) bytes\)", refusal)[1])
    assert status == 1 and "--max-memory allows" in cli("run", "in", "out", "--max-memory", least - 1)[2]
    assert not Path("out").exists()
    assert cli("run", "in", "out", "--max-memory", least, "--summary", "s")[0] == cli("run", "in", "free")[0] == 0
    tight, free = (primaries("in") - primaries(name) for name in ("out", "free"))
    assert json.loads(Path("s").read_text())["pieces"] > 1 and free.any() and relative_error(tight, free) < 0.01


def towed_geometry(shots, step=1):
    shot, receiver = streamer(shots, 8, 103, step)
    return Geometry(
        np.arange(len(shot)), shot, shot - receiver, 12.5 * (shot - receiver), np.zeros(len(shot)), 12.5, False, ""
    )


@pytest.mark.parametrize("samples", [64, 256, 3000])
def test_a_band_is_about_twice_its_overlap_however_short_the_traces(samples):
    windows = plan.windows(towed_geometry(3000), samples, 500, squares=False)
    overlap = 103 + 2 * 500 / 12.5
    assert 1.7 < windows.width / overlap <= 2.2


@pytest.mark.parametrize(("shots", "step", "margin"), [(300, 1, 500), (3000, 1, 500), (200, 4, 100), (77, 2, 0)])
@pytest.mark.parametrize("squares", [False, True])
def test_every_trace_belongs_to_exactly_one_window(shots, step, margin, squares):
    geometry = towed_geometry(shots, step)
    windows = plan.windows(geometry, 500, margin, squares)
    owned = np.concatenate([window.trace[own] for window, own in map(windows.members, range(len(windows)))])
    assert np.array_equal(np.sort(owned), geometry.trace) and windows.width < (280 if squares else 410)


def test_container_limits_count(tmp_path, monkeypatch):
    for name, text in {
        "memory.max": "500000000",
        "memory.stat": "anon 100000000\nfile 9",
        "cpu.max": "100000 100000",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host, "CGROUP", tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert host.free_bytes() == 400_000_000 and host.thread_count() == 1


@pytest.mark.parametrize(
    "flags", [[], ["--accelerate", "multigrid"], ["--gaps", "reconstruct"], ["--gaps", "relinearize"]], ids=str
)
def test_a_run_stopped_after_every_second_lasso_ends_the_same(cli, small, flags, monkeypatch):
    write_streamer(small, "in", 8, far=34)
    command = ["run", "in", "out", "--iterations", 40, *flags]
    assert cli(*command)[0] == 0
    expected, record, limit = primaries(), Logbook.record, 0

    def stop_at_limit(job, *row):
        record(job, *row)
        if len(job.history) == limit:
            raise Stopped(signal.SIGTERM)

    monkeypatch.setattr(Logbook, "record", stop_at_limit)
    Path("out").unlink()
    for limit in range(2, 40, 2):  # noqa: B007  (`stop_at_limit` reads it)
        status = cli(*command, "--checkpoint", "saved")[0]
        if status != 128 + signal.SIGTERM:
            break
    assert status == 0 and limit > 6 and relative_error(primaries(), expected) < 1e-5


def test_checkpoints_refuse_other_jobs_mend_damage_and_continue(cli, small):
    write_streamer(small, "in", 8)
    command = [
        "run",
        "in",
        "out",
        "--checkpoint",
        "saved",
        "--summary",
        "s",
        "--accelerate",
        "none",
        "--gaps",
        "nmo",
        "--iterations",
    ]
    assert cli(*command, 10)[0] == 0
    first, history = primaries(), json.loads(Path("s").read_text())["history"]
    assert "Resumed" in cli(*command, 10)[2]
    assert "different method (robust then, srme now)" in cli(*command, 10, "--method", "srme")[2]

    assert cli(*command, 20)[0] == 0
    longer = json.loads(Path("s").read_text())["history"]
    assert longer[:2] == history and longer[-1]["gradient_steps"] == 20

    for path in Path("saved").iterdir():
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0xFF
        path.write_bytes(content)
    status, _, messages = cli(*command, 10)
    assert status == 0 and messages.count("damaged") == 3 and np.array_equal(primaries(), first)
    write_streamer(small, "in", 9)
    assert "different data" in cli(*command, 10)[2]


@pytest.mark.parametrize("release", RELEASES)
def test_a_checkpoint_and_summary_of_each_release_still_open(cli, release):
    shutil.copytree(ROOT / "tests/released" / release, ".", dirs_exist_ok=True)
    command = ["run", "line.sgy", "out", "--checkpoint", "checkpoint", "--summary", "new.json", "--iterations"]
    status, _, messages = cli(*command, 10)
    released, new = (json.loads(Path(name).read_text()) for name in ("summary.json", "new.json"))
    assert status == 0 and "Resumed" in messages and "damaged" not in messages
    assert set(released) <= set(new) and all(
        new[key] == released[key] for key in ("history", "wavelet", "gradient_steps", "residual")
    )
    assert cli(*command, 15)[0] == 0 and json.loads(Path("new.json").read_text())["history"][:2] == released["history"]
    assert cli("run", "line.sgy", "out", "--wavelet-in", "wavelet.txt")[0] == 0


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_raw_line_s_checkpoint_and_sea_floor_of_each_release_still_open(cli, release):
    shutil.copytree(ROOT / "tests/released" / release / "raw", ".", dirs_exist_ok=True)
    status, _, messages = cli("run", "line.sgy", "out", "--checkpoint", "checkpoint", "--summary", "new.json")
    released, new = (json.loads(Path(name).read_text()) for name in ("summary.json", "new.json"))
    assert status == 0 and "Resumed" in messages and "damaged" not in messages and released["removed_fraction"] > 0
    assert all(new[key] == released[key] for key in ("sea_floor", "history"))
    assert new["verdict"] and new["multiples_left"] and new["stretches"], "which that release did not store"
    assert "a point" in new["decisions"][0] and new["decisions"][1:] == released["decisions"][1:]
    assert new["removed_fraction"] == pytest.approx(released["removed_fraction"], rel=1e-5)
    assert cli("seafloor", "line.sgy", "new.npz")[0] == 0
    with np.load("floor.npz") as stored, np.load("new.npz") as made:
        assert set(stored) <= set(made) and stored["depth"].mean() == pytest.approx(made["depth"].mean(), abs=1)


@pytest.fixture
def resumed(cli, monkeypatch):
    def run(folder, *flags):
        """What the half-done checkpoint removes, what a new run does, and the state in which each Lasso resumed."""
        shutil.copytree(ROOT / "tests/released/1.1" / folder, ".", dirs_exist_ok=True)
        assert cli("run", "line.sgy.gz", "new", *flags)[0] == 0
        solved, starts, separate, restore = [], [], products.separate, robust.restore

        def noting(inversion, saved):
            restore(inversion, saved)
            inversion.set_wavelet(inversion.wavelet)
            inversion.lasso.refresh()
            left, data = (cube * inversion.trusted for cube in (inversion.lasso.residual, inversion.data))
            residual = np.linalg.norm(left) / np.linalg.norm(data)  # where 1.1's grid had traces too
            starts.append(SimpleNamespace(wavelet=inversion.found_wavelet(), residual=residual))

        monkeypatch.setattr(products, "separate", lambda *given: solved.append(1) or separate(*given))
        monkeypatch.setattr(robust, "restore", noting)
        monkeypatch.setattr("gpu_epsi.pipeline.assessor.assess", lambda *_: [])  # which would solve a sample too
        status, _, said = cli("run", "line.sgy.gz", "out", "--checkpoint", "checkpoint", "--summary", "s", *flags)
        windows = len(json.loads(Path("checkpoint/manifest.json").read_text())["pieces"]["starts"])
        assert status == 0 and said.count("Resumed") == 1 and "damaged" not in said
        assert json.loads(Path("s").read_text())["pieces"] == windows == len(solved) + 1
        removed, anew = (primaries("line.sgy.gz") - primaries(name) for name in ("out", "new"))
        with np.load("checkpoint/piece-0000.npz") as finished:
            apart = cdist(finished["multiples"], removed).min(axis=1)
            assert apart.max() <= 1e-5 * np.linalg.norm(removed, axis=1).max()
        return removed, anew, starts

    return run


def stored_lasso(name):
    with np.load(ROOT / "tests/released/1.1" / name) as saved:
        return saved["wavelet"], saved["history"][-1, 1]


def likeness(first, second):
    """At the best lag."""
    return np.correlate(first, second, "full").max() / (np.linalg.norm(first) * np.linalg.norm(second))


def test_a_half_done_checkpoint_of_release_1_1_goes_on_from_its_wavelet_and_response(resumed, small):
    removed, anew, (start,) = resumed("half-done", "--accelerate", "none", "--iterations", 15)
    wavelet, residual = stored_lasso("half-done/checkpoint/piece-0001-all-gathers.npz")
    assert likeness(start.wavelet.samples, wavelet) > 0.95 and start.residual < 2 * residual
    with np.load("checkpoint/piece-0001-all-gathers.npz") as saved:
        assert saved["history"][:, 0].tolist() == [5, 5, 5] and saved["history"][1, 1] == residual
    data, truth = primaries("line.sgy.gz"), small.traces(*streamer(72, 0, 11))[1][:, :150]
    with np.load("checkpoint/piece-0000.npz") as finished:  # which stays as that release left it
        own = cdist(removed, finished["multiples"]).min(axis=1) > 1e-5 * np.linalg.norm(removed, axis=1).max()
    assert own.mean() > 0.5 and score((data - removed)[own], truth[own]) > score((data - anew)[own], truth[own]) - 1
    assert score(data - removed, truth) > score(data, truth) + 8


def test_a_half_done_raw_checkpoint_of_release_1_1_goes_on_from_its_wavelet(resumed):
    """That release did not store the extent of a raw line's pilot, so its response has no grid to go back on."""
    (start,) = resumed("raw-half-done")[2]
    wavelet = stored_lasso("raw-half-done/checkpoint/piece-0001-raw-first-pilot.npz")[0]
    assert likeness(start.wavelet.samples, wavelet) > 0.95


@pytest.mark.parametrize("kind", list(VERSION_1_FINDINGS.values()), ids=lambda kind: kind.name)
def test_warnings_in_a_checkpoint_of_release_1_0_become_values(kind):
    with np.load(ROOT / "tests/released/1.0/checkpoint/piece-0000.npz") as saved:
        values = json.loads(str(saved["record"]))
    finding = Finding(kind, (0.25,) * kind.value.count("{"))
    raw = "The data hold a direct wave, as raw field data do: --field should give a better result."
    values["findings"] = [raw if kind is Kind.RAW_TAKEN_AS_CLEAN else str(finding)]
    record = Record.from_array(np.array(json.dumps(values)), field=False)
    assert record.findings == [finding] and Record.from_array(record.to_array(), field=True) == record


def started(command):
    """The process, once it has saved something new."""
    before = set(Path("saved").glob("*.npz"))
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    while process.poll() is None and set(Path("saved").glob("*.npz")) <= before:
        time.sleep(0.005)
    return process


def test_killed_at_ten_moments_a_run_ends_the_same(cli, small, short_windows, rng):
    write_streamer(small, "in", 500)
    assert cli("run", "in", "expected")[0] == 0
    command = [*short_windows, "run", "in", "out", "--checkpoint", "saved"]
    process = started(command)
    process.terminate()
    assert "resumes" in process.communicate()[1] and process.returncode == 143
    for _ in range(10):
        process = started(command)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL and not Path("out").exists()
    subprocess.run(command, check=True)
    assert relative_error(primaries(), primaries("expected")) < 1e-6 and not list(Path().glob(".*partial*"))


@pytest.mark.skipif(MPIEXEC is None, reason="no mpiexec")
@pytest.mark.slow
def test_two_ranks_give_one_ranks_result_and_one_message(cli, small, short_windows, tmp_path):
    def two_ranks(*arguments, **options):
        command = [MPIEXEC, "-n", "2", *short_windows, "run", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)

    write_streamer(small, "in", 130)
    assert cli("run", "in", "expected", "--summary", "one")[0] == 0
    finished = two_ranks("in", "out", "--summary", "s", "--report", "r.html")
    assert finished.returncode == 0 and finished.stderr.count("wrote out") == 1, finished.stderr
    one, two = (json.loads(Path(name).read_text()) for name in ("one", "s"))
    assert relative_error(primaries(), primaries("expected")) < 1e-6 and two["ranks"] == 2
    assert len(two["stretches"]) == 4 and two["reasons"] == one["reasons"]
    for ours, theirs in zip([two, *two["stretches"]], [one, *one["stretches"]], strict=True):
        assert ours["verdict"] == theirs["verdict"]
        assert ours["multiples_left"] == pytest.approx(theirs["multiples_left"], abs=1e-3)
    assert two["primaries_kept"] == pytest.approx(one["primaries_kept"], abs=1e-3)

    Path("in").write_bytes(Path("in").read_bytes()[:-4] + b"\x7f\xc0\0\0")  # only the last rank reads this NaN
    failed = two_ranks("in", "other")
    assert (
        failed.returncode
        and failed.stderr.count("error") == 1
        and "NaN" in failed.stderr
        and not Path("other").exists()
    )

    (tmp_path / "mpi4py.py").write_text("raise ImportError('absent')")
    without = two_ranks("expected", "other", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert without.returncode and without.stderr.count("[mpi]") == 1 and not Path("other").exists()
