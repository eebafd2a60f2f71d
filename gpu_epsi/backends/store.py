"""Rows of a file, kept on a card so that each goes up once, and read ahead while the card works."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

READ_BYTES = 1 << 21  # at once, which stay in cache on their way to the pinned buffer


class RowStore:
    """A ring of `capacity` rows, in which new ones replace the oldest."""

    def __init__(self, backend: Backend, reader: Callable[[np.ndarray], np.ndarray], rows: int, ring: Array) -> None:
        """`reader` gives any of a file's `rows` on the host. The store takes over the array `ring[slot, column]`."""
        self.backend, self._reader, self._ring = backend, reader, ring
        self._slot, self._held, self._next = np.full(rows, -1), np.full(len(ring), -1), 0
        self._arriving = np.zeros(len(ring), bool)
        self._pending: Future[None] | None = None
        self._thread = ThreadPoolExecutor(1, "gpu-epsi-reader")

    @property
    def nbytes(self) -> int:
        return int(self._ring.size * self._ring.itemsize)

    def release(self) -> None:
        """Give the memory back. Rows then go up whenever they are read."""
        self._await()
        self._ring = self._ring[:0].copy()

    def _would_lose(self, new: np.ndarray, kept: np.ndarray) -> bool:
        slots = self._slot[kept]
        return len(new) > len(self._ring) or bool(((slots[slots >= 0] - self._next) % len(self._ring) < len(new)).any())

    def _claim(self, rows: np.ndarray) -> np.ndarray:
        slots = (self._next + np.arange(len(rows))) % len(self._ring)
        replaced = self._held[slots]
        if (replaced >= 0).any():
            self.backend.finish()  # queued kernels may still read them
            self._slot[replaced[(replaced >= 0) & (self._slot[replaced] == slots)]] = -1
        self._slot[rows], self._held[slots], self._next = slots, rows, (self._next + len(rows)) % len(self._ring)
        return slots

    def _load(self, rows: np.ndarray, slots: np.ndarray) -> None:
        step = max(1, READ_BYTES * len(self._ring) // self.nbytes)
        cuts = np.union1d(np.arange(step, len(rows), step), 1 + np.flatnonzero(slots[1:] == 0))
        with self.backend.active():
            for own, places in zip(np.split(rows, cuts), np.split(slots, cuts)):
                traces = np.ascontiguousarray(self._reader(own), self._ring.dtype)
                self.backend.send(traces, self._ring[int(places[0]) : int(places[-1]) + 1])

    def _await(self) -> None:
        pending, self._pending, self._arriving[:] = self._pending, None, False
        if pending:
            pending.result()

    def _hold(self, rows: np.ndarray) -> None:
        slots = self._slot[rows]
        if (slots < 0).any() or self._arriving[slots].any():
            self._await()
        if len(new := rows[slots < 0]):
            new = rows if self._would_lose(new, rows) else new
            self._load(new, self._claim(new))

    def read(self, rows: np.ndarray) -> Array:
        """A copy of distinct rows."""
        if len(rows) > len(self._ring):
            return self.backend.upload(self._reader(rows), self._ring.dtype)
        self._hold(rows)
        return self._ring[self.backend.index(self._slot[rows])]

    def read_ahead(self, now: np.ndarray, later: np.ndarray) -> None:
        """Bring the rows `now`, and go on to those needed `later` in the background, if both fit."""
        if len(now) > len(self._ring):
            return
        self._await()
        self._hold(now)
        if len(new := later[self._slot[later] < 0]) and not self._would_lose(new, np.union1d(now, later)):
            slots = self._claim(new)
            self._arriving[slots] = True
            self._pending = self._thread.submit(self._load, new, slots)
