"""From a line as it was recorded to the one that is solved: its bad traces, and its time zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.comparison import Gauge
from gpu_epsi.conditioning.editing import edit, shows_gain_control
from gpu_epsi.conditioning.examined import Block, Examined
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.sampling import first_scene
from gpu_epsi.pipeline.time_zero import with_true_time_zero
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import FEWEST_TRACES
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.edits import UNTRUSTED, UNUSABLE, Edits, Fault
from gpu_epsi.wavefield.passband import Passband

BLOCK_TRACES, BLOCK_SHOTS = 30_000, 32  # edited together: at most these many traces, unless that is fewer shots
BLOCKS_AT_ONCE = 4  # threads share whole blocks better than the small calls within one; more would only take memory


class Prepared(NamedTuple):
    line: Window
    findings: list[Finding]


def _edit_block(
    line: Window, backend: Backend, passband: Passband, entries: np.ndarray, following: np.ndarray
) -> tuple[Edits, np.ndarray, bool]:
    geometry = line.geometry.select(entries)
    line.read_ahead(backend, geometry.trace, line.geometry.trace[following])
    gain = line.edits.weight[geometry.trace]
    block = Block(
        lambda chosen: line.reader(geometry.trace[chosen]),
        lambda chosen: line.recorded(backend, geometry.trace[chosen]),
        geometry.peak / gain,
        gain,
        geometry.position,
        geometry.signed_distance,
        geometry.offset,
        not geometry.flat,
    )
    traces = Examined(block, Gauge(backend, line.samples, line.dt, geometry.dx, passband))
    return *edit(traces), shows_gain_control(traces)


def _blocks(stations: np.ndarray) -> list[np.ndarray]:
    shots, shot = np.unique(stations, return_inverse=True)
    count = -(-len(shot) // BLOCK_TRACES)
    count += count % 2 * (count > 1)  # an odd one out would be edited by one thread alone
    count = max(1, min(count, len(shots) // BLOCK_SHOTS))
    return [np.flatnonzero(shot * count // len(shots) == block) for block in range(count)]


def _found(line: Window, backend: Backend, ranks: Ranks) -> tuple[Edits, np.ndarray, bool]:
    """The edits of all blocks, which the ranks share; each entry's peak after them; and whether AGC shows."""
    geometry, passband = line.geometry, first_scene(line, Settings()).passband
    blocks = [entries[block] for entries in geometry.sublines for block in _blocks(geometry.shot[entries])]
    own, count = blocks[ranks.rank :: ranks.size], len(blocks)
    pairs = list(zip(own, [*own[1:], blocks[0][:0]]))

    def edited(start: int) -> list[tuple[Edits, np.ndarray, bool]]:
        return backend.map(
            lambda pair: _edit_block(line, backend, passband, *pair), pairs[start : start + BLOCKS_AT_ONCE]
        )

    shares = ranks.gather(lambda: [found for start in range(0, len(pairs), BLOCKS_AT_ONCE) for found in edited(start)])
    results = [shares[block % ranks.size][block // ranks.size] for block in range(count)]
    faults, gain, bias = line.edits.faults.copy(), line.edits.gain.copy(), line.edits.bias.copy()
    peak, spikes, tones = geometry.peak.copy(), list[np.ndarray](), list[np.ndarray]()
    noise: dict[int, np.ndarray] = {}
    for entries, (found, peaks, _) in zip(blocks, results):
        traces = geometry.trace[entries]
        faults[traces], gain[traces], bias[traces] = found.faults, found.gain, found.bias
        peak[entries] = np.where(found.faults != 0, peaks, peak[entries])
        noise |= {int(traces[entry]): samples for entry, samples in found.noise.items()}
        for joined, part in ((spikes, found.spikes), (tones, found.tones)):
            joined.append(part.copy())
            joined[-1]["trace"] = traces[part["trace"]]
    edits = Edits(faults, gain, bias, line.edits.weight, np.concatenate(spikes), np.concatenate(tones), noise)
    return edits, peak, all(levelled for *_, levelled in results)


def _edited(line: Window, backend: Backend, ranks: Ranks) -> Prepared:
    (edits, peak, levelled), geometry = _found(line, backend, ranks), line.geometry
    _, shot, fold = np.unique(geometry.shot, return_inverse=True, return_counts=True)
    sound = np.bincount(shot, edits.faults[geometry.trace] & (UNUSABLE | UNTRUSTED) == 0)
    if sound.max() < FEWEST_TRACES:
        raise EpsiError(
            f"No shot has {FEWEST_TRACES} traces that are not dead or noisy. --no-editing trusts every trace."
        )
    if geometry.flat:  # a gather that is solved alone has no neighbours to stand in for it
        edits.faults[geometry.trace[(sound < np.minimum(fold, FEWEST_TRACES))[shot]]] |= Fault.DEAD
    listed = ", ".join(f"{len(traces)} {name}" for name, traces in edits.by_fault().items())
    findings = [Finding(Kind.EDITED, (listed,))] if listed else []
    findings += [Finding(Kind.GAIN_CONTROL, ("The amplitudes hardly fall with time, which suggests",))] * levelled
    usable = edits.faults[geometry.trace] & UNUSABLE == 0
    return Prepared(replace(line, geometry=replace(geometry, peak=peak).select(usable), edits=edits), findings)


def prepared(
    line: Window, settings: Settings, doubts: list[Finding], ranks: Ranks | None = None, backend: Backend | None = None
) -> Prepared:
    """What it finds follows the `doubts` that there are already."""
    _ = line.samples_from_zero  # which refuses an impossible record
    if not settings.editing:
        return Prepared(line, doubts)
    ranks, backend = ranks or Ranks(), backend or host_backend()
    with single_threaded_blas(), backend.active():
        line, findings = _edited(line, backend, ranks)
        line, timing = ranks.on_each(lambda: with_true_time_zero(line, backend, settings))
    return Prepared(
        line, doubts + [new for new in findings + timing if all(new.kind is not old.kind for old in doubts)]
    )
