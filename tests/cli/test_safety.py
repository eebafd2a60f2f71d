"""No command loses a file: whatever the paths, the streams, the disk, the signals and the memory."""

import json
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.api import setup
from gpu_epsi.files.atomic import Pending
from tests.segy import encode
from tests.support import COMMAND, slow, streamer, write_streamer


def contents():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def folder(cli, small):
    """A line, tables, links to them, and an earlier output."""
    write_streamer(small, "in", 12, far=18)
    for name, text in {"v": "0,1500\n1,2000", "soundings": "0,0,10\n5,5,11\n9,0,12", "out": "earlier"}.items():
        Path(name).write_text(text)
    Path("model").write_bytes(Path("in").read_bytes())
    Path("soft").symlink_to("in")
    Path("hard").hardlink_to("in")
    Path("here").symlink_to(".")
    return contents()


@pytest.mark.parametrize(
    "command",
    [
        *(f"run in {name}" for name in ("in", "./in", "soft", "hard", "here/in")),
        *(f"run in new --{flag} hard" for flag in ("summary", "report", "multiples", "wavelet-out", "reconstructed")),
        "run in new --summary new",
        "run in new --report here/new",
        "run in new --navigation soundings --summary soundings",
        "run in new --wavelet-in v --wavelet-out v",
        "run in new --checkpoint in",
        "run in state/manifest.json --checkpoint state",
        "run in new --checkpoint new",
        "subtract in model model",
        "subtract in model soft",
        "radon in v --velocity v",
        "radon in hard",
        "velocity in soft",
        "seafloor soundings here/soundings",
        "image in model model --dz 5",
    ],
)
def test_no_output_replaces_an_input_or_another_output(cli, folder, command):
    status, _, said = cli(*command.split())
    assert status == 1 and contents() == folder and not Path("new").exists(), said
    assert any(cause in said for cause in ("both an input", "two outputs", "checkpoint"))


@pytest.mark.parametrize("name", ["manifest.json", "piece-0000.npz"])
def test_a_checkpoint_replaces_no_other_program_s_file(cli, folder, name):
    Path("state").mkdir()
    Path("state", name).write_text(json.dumps({"name": "another program's"}))
    before = contents()
    status, _, said = cli("run", "in", "new", "--checkpoint", "state")
    assert status == 1 and name in said and contents() == before


def test_a_checkpoint_knows_the_headers(cli, small):
    shot, receiver = streamer(12, 3, 18)
    fields = {"record": shot, "sx": 15 * shot, "gx": 15 * receiver}
    for depth, status in ((20, 0), (20, 0), (6, 1)):
        Path("in").write_bytes(encode(small.traces(shot, receiver)[0], source_depth=depth, **fields))
        found, _, said = cli("run", "in", "out", "--checkpoint", "state")
        assert found == status and ("different headers" in said) == bool(status)


def test_a_folder_of_results_replaces_only_earlier_results(cli, small):
    for name in ("shots", "results"):
        Path(name).mkdir()
    for index, (shot, receiver) in enumerate(zip(*(part.reshape(12, -1) for part in streamer(12, 3, 18)))):
        Path(f"shots/{index}.sgy").write_bytes(small.segy(shot, receiver, small.traces(shot, receiver)[0]))
    Path("results/notes").write_text("mine")
    assert [cli("run", "shots", "results")[0] for _ in range(2)] == [0, 0]
    assert Path("results/notes").read_text() == "mine"
    Path("results/3.sgy").write_bytes(encode(np.ones((5, 30))))
    before = contents()
    assert "no earlier result" in cli("run", "shots", "results")[2] and contents() == before


def test_the_demo_replaces_no_file_of_the_user_s(cli):
    Path("demo").mkdir()
    Path("demo/report.html").write_text("mine")
    assert cli("demo", "demo")[0] == 1 and contents() == {"demo/report.html": b"mine"}


def test_a_run_reads_the_file_that_it_opened(cli, folder, small, monkeypatch):
    assert cli("run", "model", "expected")[0] == 0
    prepared = setup.prepared

    def after_a_swap(*arguments):
        Path("other").write_bytes(bytes(len(folder["in"])))
        Path("other").replace("model")
        return prepared(*arguments)

    monkeypatch.setattr(setup, "prepared", after_a_swap)
    assert cli("run", "model", "out")[0] == 0 and Path("out").read_bytes() == Path("expected").read_bytes()
    assert not any(Path("model").read_bytes())


def test_outputs_take_their_names_together_or_not_at_all(cli, folder, monkeypatch):
    rename = Pending.rename

    def fails_last(pending):
        if pending.name == "summary":
            raise OSError(28, "No space left on device")
        rename(pending)

    monkeypatch.setattr(Pending, "rename", fails_last)
    status, _, said = cli("run", "in", "out", "--multiples", "model", "--summary", "summary")
    assert status == 1 and "No space" in said and contents() == folder


def started(command, limits=(), **streams):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        for kind, size in limits:
            resource.setrlimit(kind, (size, size))

    return subprocess.Popen([*COMMAND, *command.split()], preexec_fn=limit, **{"stderr": subprocess.PIPE} | streams)


def test_a_full_disk(folder):
    process = started("run in out --report v", [(resource.RLIMIT_FSIZE, 100_000)])
    said = process.communicate()[1]
    assert process.returncode == 1 and b"Traceback" not in said and b"out" in said and contents() == folder


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL, slow(signal.SIGUSR1), slow(signal.SIGINT)])
def test_a_signal(folder, number):
    process = started("run in out --iterations 100000 --multiples model")
    while b"live traces" not in process.stderr.readline():
        assert process.poll() is None
    process.send_signal(number)
    assert b"Traceback" not in process.communicate()[1] and process.returncode in (128 + number, -number)
    assert contents() == folder


@pytest.mark.parametrize("megabytes", [slow(150), slow(250), 400, slow(550), slow(700), slow(900)])
def test_a_lack_of_memory(folder, megabytes):
    process = started("run in out", [(resource.RLIMIT_AS, megabytes << 20)])
    said = process.communicate(timeout=120)[1]
    assert b"Traceback" not in said and (process.returncode == 0 or contents() == folder), said


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("run in - >/dev/full", 1),
        ("info in >/dev/full", 1),
        ("run in - >&-", 1),
        ("run in - >>in", 1),
        ("run - in <in", 1),
    ],
)
def test_standard_streams_that_cannot_be_written(folder, command, status):
    done = subprocess.run(f"{' '.join(COMMAND)} {command}", shell=True, capture_output=True)
    assert done.returncode == status and b"Traceback" not in done.stderr and contents() == folder, done.stderr


@pytest.mark.parametrize("streams", ["2>&- >&- <&-", "2>/dev/full"])
def test_messages_that_cannot_be_written_spoil_no_result(cli, folder, streams):
    assert cli("run", "in", "expected")[0] == 0
    assert subprocess.run(f"{' '.join(COMMAND)} run in out {streams}", shell=True).returncode == 0
    assert np.allclose(gpu_epsi.read("out").samples, gpu_epsi.read("expected").samples, atol=1e-5)
    assert Path("out").stat().st_size == len(folder["in"])
