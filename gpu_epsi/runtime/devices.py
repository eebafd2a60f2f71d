"""Give each rank its back end, the traces that it keeps there, and a plan that fits in its share of the memory."""

import math
import platform
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import host_backend, select_backend
from gpu_epsi.backends.store import RowStore
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.curvelets import require_curvelets
from gpu_epsi.progress import log
from gpu_epsi.runtime.memory import Needs, refuse_too_large
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.window import Window

KEPT_SHARE = 0.25  # of a card's memory may hold recorded traces
SINGLE_PRECISION = (1e-25, 1e25)  # peaks; a card takes subnormal numbers for zero


class Device(NamedTuple):
    backend: Backend
    reason: str
    sharers: int  # the ranks on its card


def choose_device(settings: Settings, ranks: Ranks, double: bool = False) -> Device:
    if settings.transform == "curvelet":
        ranks.on_each(require_curvelets)
    backend, why = ranks.on_each(lambda: select_backend(settings.device, double=double))
    card = platform.node(), backend.card
    return Device(backend, why, ranks.gather(lambda: card).count(card))


def kept_on(device: Device, line: Window, settings: Settings) -> Window:
    """With room on a card for as many of its traces as its share allows. The host has the system's cache for that."""
    backend, geometry = device.backend, line.geometry
    if backend.card is None:
        return line
    plain = SINGLE_PRECISION[0] < line.peak < SINGLE_PRECISION[1]
    real = line.precision if plain else np.dtype(np.float64)
    room = KEPT_SHARE * min(backend.free_bytes() / device.sharers, settings.max_memory or math.inf)
    with backend.active():
        count = int(np.clip(room / (real.itemsize * line.samples), 1, len(geometry.trace)))
        ring = backend.xp.empty((count, line.samples), dtype=real)
    return replace(line, store=RowStore(backend, line.reader, len(line.edits.faults), ring))


def fitting(device: Device, line: Window, needs: Needs, settings: Settings, ranks: Ranks) -> Backend:
    """A card that is too small for a window gives up its traces; and then, under "auto", the job."""

    def choose() -> tuple[Backend, str]:
        backend, store = device.backend, line.store
        for held in ([store.nbytes] if store else []) + [0]:
            if store and not held:
                store.release()
            try:
                refuse_too_large(needs, settings.max_memory, backend, device.sharers, held)
                return backend, device.reason
            except EpsiError as refusal:
                if not held and (settings.device != "auto" or backend.card is None):
                    raise
                reason = str(refusal)
        refuse_too_large(needs, settings.max_memory, host_backend())
        return host_backend(backend.is_double), reason

    backend, reason = ranks.on_each(choose)
    log.info("Device: %s (%s).", backend.description, reason.rstrip("."))
    outcomes = ranks.gather(lambda: (backend.name, reason.rstrip(".")))
    on_cpu = [rank for rank, (name, _) in enumerate(outcomes) if name == "cpu"]
    if 0 < len(on_cpu) < len(outcomes):
        log.warning(
            "%d of %d ranks run on the CPU, and the others wait for them. Rank %d: %s.",
            len(on_cpu),
            len(outcomes),
            on_cpu[0],
            outcomes[on_cpu[0]][1],
        )
    return backend
