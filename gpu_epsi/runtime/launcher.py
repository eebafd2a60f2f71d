"""The tasks that a launcher started, as far as they can be known without MPI.

A launcher numbers its tasks whether they are ranks of one job or have nothing to do with each other. MPI cannot be
asked, since it waits for ever for a task that never calls it. So tasks that have one job meet beside its output.
"""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gpu_epsi.errors import EpsiError

LAUNCHERS = (  # the count and the number: of all tasks, and of those on this machine
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_TASKS_PER_NODE", "SLURM_LOCALID"),
)
STARTERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orted", "orterun", "prted", "prterun", "slurmstepd")
SHARED, INDEPENDENT = "shared", "independent"
PATIENCE, POLL = 3.0, 0.01  # s after the last task came; they all start within about a second


class Task(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1


def _number(name: str) -> int | None:
    """Slurm lists the counts of several machines as in "4(x2),3"."""
    text = os.environ.get(name, "").partition("(")[0].partition(",")[0]
    return int(text) if text.isdecimal() else None


def launched() -> Task:
    found = [tuple(map(_number, names)) for names in LAUNCHERS]
    for size, rank, *_ in found:
        if size is not None and rank is not None:
            local_size, local_rank = next((own[2:] for own in found if own[2]), (1, 0))
            return Task(rank, size, local_rank or 0, local_size or 1)
    return Task()


def has_the_launcher_s_streams() -> bool:
    """With no shell between it and this process, standard input and output are those of all tasks."""
    if launched().size == 1:
        return False
    import psutil

    parent = psutil.Process().parent()
    return parent is not None and parent.name().startswith(STARTERS)


def _meeting_place(job: str, output: str) -> Path:
    path = Path(os.path.realpath(output))
    launch = launched().size, *(os.environ.get(name) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID", "PMIX_NAMESPACE"))
    digest = hashlib.sha256(repr((job, launch)).encode()).hexdigest()[:16]
    return (path if path.is_dir() else path.parent) / f".gpu-epsi-tasks-{digest}"


def _outcome(place: Path, task: Task) -> str:
    """The first to see them all, or to give up, decides for all. A link is made in one step, with its text."""
    outcome, present, last_came = place / "outcome", 0, time.monotonic()
    while not outcome.is_symlink():
        count = sum(path.name.isdecimal() for path in place.iterdir())
        present, last_came = count, time.monotonic() if count > present else last_came
        if present >= task.size or time.monotonic() > last_came + PATIENCE:
            with suppress(FileExistsError):
                outcome.symlink_to(SHARED if present >= task.size else INDEPENDENT)
        else:
            time.sleep(POLL)
    return outcome.readlink().name


def all_have(job: str, output: str) -> bool:
    """Whether every task of the launcher was given this job. `GPU_EPSI_TASKS` says so without the meeting."""
    task, stated = launched(), os.environ.get("GPU_EPSI_TASKS", "").lower()
    if stated not in ("", SHARED, INDEPENDENT):
        raise EpsiError(f"GPU_EPSI_TASKS must be {SHARED} or {INDEPENDENT}, not {stated!r}.")
    if task.size == 1 or stated:
        return task.size > 1 and stated == SHARED
    place = _meeting_place(job, output)
    try:
        try:
            place.mkdir(exist_ok=True)
            (place / str(task.rank)).touch()
            return _outcome(place, task) == SHARED
        finally:  # the last to leave clears up
            (place / str(task.rank)).unlink(missing_ok=True)
            with suppress(OSError):
                if [path.name for path in place.iterdir()] == ["outcome"]:
                    (place / "outcome").unlink()
                place.rmdir()
    except OSError:  # the output cannot be written either, which the run will say
        return False
