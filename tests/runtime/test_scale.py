"""Long lines, several ranks, and runs that are killed."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.backends import host
from gpu_epsi.errors import Stopped
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.records import VERSION_1_FINDINGS, Record
from gpu_epsi.prediction.logbook import Logbook
from gpu_epsi.runtime import plan
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.synthetic.modelling import score
from tests.support import COMMAND, MPIEXEC, RELEASES, ROOT, relative_error, streamer, write_streamer

SMALL_PIECES = ["--max-memory", "345M"]


def primaries(name="out"):
    return gpu_epsi.read(name).samples


def test_pieces_score_as_the_whole_line_does(cli, small, monkeypatch):
    truth = write_streamer(small, "in", 130)[1]
    assert cli("run", "in", "out", *SMALL_PIECES, "--summary", "s", "--reconstructed", "r")[0] == 0
    monkeypatch.setattr(plan, "STRIDE", 100)
    assert cli("run", "in", "whole", "--summary", "w")[0] == 0
    assert json.loads(Path("s").read_text())["pieces"] > 3 and json.loads(Path("w").read_text())["pieces"] == 1
    assert score(primaries(), truth) > score(primaries("whole"), truth) - 0.5 > 19
    by_shot = np.linalg.norm((primaries() - truth).reshape(130, -1), axis=1)[10:-10]
    assert by_shot.max() < 1.5 * np.median(by_shot), "a seam"
    assert primaries("r").any(axis=1).all()


def towed_geometry(shots, step=1):
    shot, receiver = streamer(shots, 8, 103, step)
    return Geometry(
        np.arange(len(shot)), shot, shot - receiver, 12.5 * (shot - receiver), np.zeros(len(shot)), 12.5, False, ""
    )


@pytest.mark.parametrize("samples", [64, 256, 3000])
def test_a_band_is_about_twice_its_overlap_however_short_the_traces(samples):
    windows = plan.windows(towed_geometry(3000), plan.Needs(samples, None, by_shot=True, banded=True))
    overlap = 103 + 2 * 500 / 12.5
    assert 1.7 < windows.width / overlap <= 2.2


@pytest.mark.parametrize(("shots", "step", "widest"), [(300, 1, np.inf), (3000, 1, np.inf), (200, 4, 130), (77, 2, 0)])
@pytest.mark.parametrize("by_shot", [False, True])
def test_every_trace_belongs_to_exactly_one_piece(shots, step, widest, by_shot):
    geometry = towed_geometry(shots, step)
    windows = plan.windows(geometry, plan.Needs(500, None, by_shot), widest)
    owned = np.concatenate([piece.trace[own] for piece, own in map(windows.members, range(len(windows.starts)))])
    assert np.array_equal(np.sort(owned), geometry.trace) and windows.width < (410 if by_shot else 280)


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
    assert all(new[key] == released[key] for key in ("decisions", "primaries_kept", "sea_floor", "history"))
    assert new["removed_fraction"] == pytest.approx(released["removed_fraction"], rel=1e-5)
    assert cli("seafloor", "line.sgy", "new.npz")[0] == 0
    with np.load("floor.npz") as stored, np.load("new.npz") as made:
        assert set(stored) <= set(made) and stored["depth"].mean() == pytest.approx(made["depth"].mean(), abs=1)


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


def test_killed_at_ten_moments_a_run_ends_the_same(cli, small, rng):
    write_streamer(small, "in", 500)
    assert cli("run", "in", "expected", *SMALL_PIECES)[0] == 0
    command = [*COMMAND, "run", "in", "out", *SMALL_PIECES, "--checkpoint", "saved"]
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


def two_ranks(*arguments, **options):
    return subprocess.run(
        [MPIEXEC, "-n", "2", *COMMAND, "run", *arguments], capture_output=True, text=True, timeout=300, **options
    )


@pytest.mark.skipif(MPIEXEC is None, reason="no mpiexec")
@pytest.mark.slow
def test_two_ranks_give_one_ranks_result_and_one_message(cli, small, tmp_path):
    write_streamer(small, "in", 130)
    assert cli("run", "in", "expected", *SMALL_PIECES)[0] == 0
    finished = two_ranks("in", "out", *SMALL_PIECES, "--summary", "s", "--report", "r.html")
    assert finished.returncode == 0 and finished.stderr.count("wrote out") == 1, finished.stderr
    assert relative_error(primaries(), primaries("expected")) < 1e-6 and json.loads(Path("s").read_text())["ranks"] == 2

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
