"""Remove multiples from a file by their moveout."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gpu_epsi.api.inputs import Stated
from gpu_epsi.api.midpoints import Gather, Sorted, midpoint_gathers
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import PIPE, Pending, as_file, check_distinct, is_folder_for
from gpu_epsi.files.velocities import Velocities, read_velocities
from gpu_epsi.files.writing import writer_like
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.imaging.semblance import Moveout
from gpu_epsi.pipeline.moveout_filter import Choices, MoveoutFilter, band_of
from gpu_epsi.progress import Progress, log
from gpu_epsi.settings import Settings, require_positive

BLOCK, BLOCK_SAMPLES = 16, 1 << 23  # gathers, and samples, that are solved together
SPARSEST = 2.2  # offsets of a block over those of a gather
LEAST_FLAT = 0.12  # of the energy


def _slots(gather: Gather) -> np.ndarray:
    """Whole metres of offset, plus i times a count among those that share them, as on a split spread."""
    metres = np.round(gather.offsets)
    return np.asarray(metres + 1j * (np.arange(len(metres)) - np.searchsorted(metres, metres)))


def _blocks(found: Sorted, most: int) -> Iterator[tuple[list[Gather], np.ndarray]]:
    """Neighbouring gathers, with slots for all their traces. Blocks keep the last one's slots if those will do."""
    slots, index = np.zeros(0, complex), 0
    fullest = max(found.gathers, key=lambda gather: len(gather.traces))
    while index < len(found.gathers):
        first, count = found.gathers[index], 1
        if not np.isin(_slots(first), slots).all():
            slots = _slots(fullest if np.isin(_slots(first), _slots(fullest)).all() else first)
        for gather in found.gathers[index + 1 : index + most]:
            wider = np.union1d(slots, _slots(gather))
            if len(wider) > SPARSEST * len(fullest.traces) or found.start(gather) != found.start(first):
                break
            slots, count = wider, count + 1
        yield found.gathers[index : index + count], slots
        index += count


def _primaries(
    found: Sorted, velocities: Velocities | None, choices: Choices, backend: Backend, shares: list[float]
) -> Iterator[tuple[Gather, np.ndarray]]:
    samples, dt, fullest = found.scan.file.samples, found.dt, max(found.gathers, key=lambda gather: len(gather.traces))
    gain, band = found.scan.weights()[0], band_of(backend, found.read(fullest), found.dt)
    far, peak, known = fullest.offsets.max(), (found.scan.levels * gain).max(), np.zeros(0)
    for gathers, slots in _blocks(found, int(np.clip(BLOCK_SAMPLES / (samples * len(fullest.traces)), 1, BLOCK))):
        if not np.array_equal(slots, known):
            # Moveouts are stated at the line's far offset, and a short gather has less of them.
            share = min(1.0, (slots.real.max() / far) ** 2)
            own = Choices(choices.cut, choices.greatest and choices.greatest * share)
            radon, known = MoveoutFilter(backend, slots.real, samples, dt, band, own), slots
        rows, traces = [np.searchsorted(slots, _slots(gather)) for gather in gathers], list(map(found.read, gathers))
        volume, start = np.zeros((len(gathers), len(slots), samples), np.float32), found.start(gathers[0])
        for place, gather, row, data in zip(volume, gathers, rows, traces):
            place[row] = data * (gain[gather.traces, None] / peak)
        velocity = velocities and velocities.at(gathers[len(gathers) // 2].key, start + dt * np.arange(samples))
        moveout = None if velocity is None else Moveout(backend, slots.real, velocity, dt, start)
        multiples, flat = radon.multiples(backend.upload(volume), moveout)
        shares.append(flat)
        for model, gather, row, data in zip(backend.result(multiples), gathers, rows, traces):
            # A gather at the end of a line spans too few offsets to tell a parabola from a flat event.
            if np.ptp(gather.offsets**2) > far**2 / 3:
                yield gather, data - model[row] * (peak / gain[gather.traces, None])


def radon_files(
    names: tuple[str, str], velocity: str | None, choices: Choices, stated: Stated, device: str, progress: Progress
) -> None:
    """`names` are the input and the output."""
    for flag, value in zip(("--cut", "--max-moveout"), choices):
        if value is not None and require_positive(flag, value, "seconds") > 10:
            raise EpsiError(f"{flag} is in seconds, and {value:g} s is too long for a moveout.")
    check_distinct([names[0], *stated.files, *([velocity] if velocity else [])], names[1:])
    with ExitStack() as stack:
        pending = stack.enter_context(Pending(names[1], is_folder_for(*names)))
        found = midpoint_gathers(stack.enter_context(as_file(names[0])), names[0], stated)
        file, backend = found.scan.file, select_backend(Settings(device=device).device)[0]
        time = found.start(found.gathers[0]) + found.dt * np.arange(file.samples)
        velocities = read_velocities(velocity, time) if velocity else None
        writer, untouched, shares = (
            writer_like(file, pending.path, names[1] == PIPE, found.dt),
            np.ones(file.traces, bool),
            list[float](),
        )
        writer.begin()
        with single_threaded_blas(), backend.active():
            for index, (gather, primaries) in enumerate(_primaries(found, velocities, choices, backend, shares)):
                progress(index / len(found.gathers), "radon")
                writer.write(gather.traces, primaries)
                untouched[gather.traces] = False
        writer.write(np.flatnonzero(untouched), None)
        pending.commit()
    doubts = {Kind.NOT_FLAT: np.median(shares) < LEAST_FLAT, Kind.INTEGERS_AS_FLOATS: writer.converts_integers}
    for kind in filter(doubts.get, doubts):
        log.warning("%s", Finding(kind))
    log.info(
        "Filtered %d of %d traces, in %d gather(s); wrote %s.",
        (~untouched).sum(),
        file.traces,
        len(found.gathers),
        names[1],
    )
