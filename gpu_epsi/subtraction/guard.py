"""The guard on primaries: each way to subtract is tried with and without planted ones, and judged by their fate."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import local_power
from gpu_epsi.wavefield.gathers import Gathers

ENOUGH = 0.92  # of every planted primary; those that were not planted fare a little differently
# A gun's bubble makes each true primary like its own multiples. So a filter takes this much more of them than of
# planted ones, whose multiples are not in the models.
UNSEEN_LOSS = 0.03
ECHO = (2.3, 0.5)  # dominant periods, and strength
LEVEL_WINDOW = (8.0, 20.0)  # traces and dominant periods over which what is left is evened out
Option = TypeVar("Option")
Pair = tuple[Array, Array]  # what is removed from the plain gathers, and from those with planted primaries


class Choice(NamedTuple, Generic[Option]):
    option: Option
    strength: float  # a factor on the multiples, which is below one only if every option harms primaries
    kept: float  # the least share of any planted primary


class Guard:
    """`events` and `left` are like the gathers' traces. `left` is a first estimate of the primaries.

    It has their true dips, so a later copy of it is planted too, and suffers as they do. There may be none.
    """

    def __init__(self, gathers: Gathers, events: list[Array], left: Array | None, weight: Array, period: float) -> None:
        backend, lag = gathers.backend, round(ECHO[0] * period / gathers.dt)
        level = local_power(backend, gathers.traces if left is None else left, LEVEL_WINDOW, period / gathers.dt)
        self._weight = weight / (level + 1e-9 * level.max() + backend.tiny)
        echo = backend.zeros(gathers.traces.shape)
        if left is not None:
            echo[..., lag:] = ECHO[1] * (left * weight)[..., : left.shape[2] - lag]
        self._probes = backend.xp.stack([*events, echo * self._weight]).reshape(len(events) + 1, -1)
        self._sizes = backend.download(
            (self._probes * backend.xp.stack([*events, echo]).reshape(len(events) + 1, -1)).sum(axis=1)
        )
        self.cases = gathers, gathers.holding(gathers.traces + sum(events) + echo)

    def both(self, remove: Callable[[Gathers], Array]) -> Pair:
        without, with_events = self.cases[0].backend.map(remove, self.cases)
        return without, with_events

    def _lost(self, pair: Pair) -> np.ndarray:
        """The share of each planted primary, and last of the echo. Those that miss the data lose none."""
        taken = self.cases[0].backend.download(self._probes @ (pair[1] - pair[0]).ravel()).astype(float)
        return np.divide(taken, self._sizes, out=np.zeros(len(taken)), where=self._sizes > 0)

    def kept(self, pair: Pair) -> float:
        """The least share of any planted primary; or of the echo, where the records are too brief to hold one."""
        lost = self._lost(pair)
        return 1 - float((lost[:-1] if self._sizes[:-1].any() else lost).max(initial=0))

    def choose(self, options: Mapping[Option, Pair]) -> Choice[Option]:
        """Of the options that keep enough, that which should leave the least error. Failing those, the safest.

        The option `None` is to add no filter.
        """
        risks, kept = dict[Option, float](), dict[Option, float]()
        for option, pair in options.items():
            lost = self._lost(pair)
            kept[option] = self.kept(pair)
            # What is left falls as primaries are taken too, by twice their lost share (Stein, 1981).
            left = float((self._weight * (self.cases[0].traces - pair[0]) ** 2).sum())
            share = max(lost[-1], lost[:-1].mean() if len(lost) > 1 else 0, 0) + (0 if option is None else UNSEEN_LOSS)
            risks[option] = left * (1 + 2 * share)
        if safe := [option for option in options if kept[option] >= ENOUGH]:
            best = min(safe, key=risks.__getitem__)
            return Choice(best, 1.0, kept[best])
        best = max(options, key=kept.__getitem__)
        return Choice(best, (1 - ENOUGH) / (1 - kept[best]), ENOUGH)
