"""Remove multiples from a file by their moveout."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gpu_epsi.api.inputs import Stated
from gpu_epsi.api.midpoints import Gather, Sorted, midpoint_gathers
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.conditioning.band import signal_band
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.opened import as_file
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.velocities import Velocities, read_velocities
from gpu_epsi.files.writing import writer_like
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.operators.semblance import Moveout
from gpu_epsi.pipeline.moveout_filter import Choices, MoveoutFilter
from gpu_epsi.progress import Progress, log
from gpu_epsi.settings import Settings, require_positive

BLOCK, BLOCK_SAMPLES = 16, 1 << 23  # gathers, and samples, that are solved together
SPARSEST = 2.2  # offsets of a block over those of a gather
NAMED = 8  # gathers, in a message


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
    found: Sorted, velocities: Velocities | None, choices: Choices, backend: Backend
) -> Iterator[tuple[Gather, np.ndarray | None, float]]:
    """None for a gather in which nothing is flat. Last comes the share of its multiples that was subtracted."""
    file, dt, fullest = found.scan.file, found.dt, max(found.gathers, key=lambda gather: len(gather.traces))
    samples, band, done = file.samples, signal_band(found.read(fullest), dt, found.start(fullest)), 0
    far, peak, known = fullest.offsets.max(), (found.scan.levels * found.scan.gains.relative).max(), np.zeros(0)
    keys = found.keys_in(velocities) if velocities else np.zeros(0)
    for gathers, slots in _blocks(found, int(np.clip(BLOCK_SAMPLES / (samples * len(fullest.traces)), 1, BLOCK))):
        if not np.array_equal(slots, known):
            # Moveouts are stated at the line's far offset, and a short gather has less of them.
            share = min(1.0, (slots.real.max() / far) ** 2)
            own = Choices(choices.cut, choices.greatest and choices.greatest * share)
            radon, known = MoveoutFilter(backend, slots.real, samples, dt, band, own), slots
        rows = [np.searchsorted(slots, _slots(gather)) for gather in gathers]
        traces, start = [file.read(gather.traces) for gather in gathers], found.start(gathers[0])
        volume, moveout = np.zeros((len(gathers), len(slots), samples), np.float32), None
        for place, gather, row, data in zip(volume, gathers, rows, traces):
            place[row] = found.aligned(gather, data) / peak
        if velocities:
            time = start + dt * np.arange(samples)
            velocity = np.array([velocities.at(key, time) for key in keys[done : done + len(gathers)]])
            moveout = Moveout(
                backend, slots.real, velocity if np.ptp(velocity, axis=0).any() else velocity[0], dt, start
            )
        multiples, has_flat, strength = radon.multiples(backend.upload(volume), moveout)
        done += len(gathers)
        for model, gather, row, data, flat in zip(backend.result(multiples), gathers, rows, traces, has_flat):
            # A gather at the end of a line spans too few offsets to tell a parabola from a flat event.
            if np.ptp(gather.offsets**2) > far**2 / 3:
                yield (
                    gather,
                    data - found.as_recorded(gather, peak * model[row].astype(float)) * (data != 0) if flat else None,
                    strength,
                )


def _not_flat(keys: list[float], count: int, found: Sorted, velocities: Velocities | None) -> Finding:
    listed = ", ".join(f"{key:g}" for key in keys[:NAMED]) + (" and more" if len(keys) > NAMED else "")
    remedy = (
        f"Check the velocities of {velocities.name}: they must be stacking velocities, and not too fast."
        if velocities
        else "Give --velocity, unless they are corrected for moveout already."
    )
    return Finding(Kind.NOT_FLAT, (len(keys), count, listed if found.by_number else f"at {listed} m", remedy))


def radon_files(
    names: tuple[str, str], velocity: str | None, choices: Choices, stated: Stated, device: str, progress: Progress
) -> None:
    """`names` are the input and the output."""
    for flag, value in zip(("--cut", "--max-moveout"), choices):
        if value is not None and require_positive(flag, value, "seconds") > 10:
            raise EpsiError(f"{flag} is in seconds, and {value:g} s is too long for a moveout.")
    with ExitStack() as stack:
        outputs = stack.enter_context(Outputs([names[0], *stated.files, velocity], {"": Output(names[1], names[0])}))
        found = midpoint_gathers(stack.enter_context(as_file(names[0])), names[0], stated)
        file, backend = found.scan.file, select_backend(Settings(device=device).device)[0]
        time = found.start(found.gathers[0]) + found.dt * np.arange(file.samples)
        velocities = read_velocities(velocity, time, found.feet) if velocity else None
        writer, untouched = writer_like(file, outputs[""], found.scan.gains, found.dt), np.ones(file.traces, bool)
        writer.begin()
        curved, tried, weakest = list[float](), 0, 1.0
        with single_threaded_blas(), backend.active():
            for gather, primaries, strength in _primaries(found, velocities, choices, backend):
                progress(tried / len(found.gathers), "radon")
                tried += 1
                if primaries is None:
                    curved.append(gather.key)
                else:
                    writer.write(gather.traces, primaries)
                    untouched[gather.traces], weakest = False, min(weakest, strength)
        if curved and len(curved) == tried:
            raise EpsiError(str(_not_flat(curved, tried, found, velocities)).replace(", which are unchanged", ""))
        writer.write(np.flatnonzero(untouched), None)
        outputs.commit()
    notes = [_not_flat(curved, tried, found, velocities)] if curved else []
    if weakest < 1:
        notes.append(Finding(Kind.WEAKENED, (weakest,)))
    for note in [*notes, *writer.notes]:
        log.warning("%s", note)
    log.info(
        "Filtered %d of %d traces, in %d gather(s); wrote %s.",
        (~untouched).sum(),
        file.traces,
        tried - len(curved),
        names[1],
    )
