"""The recorded wavefield on stations of the sea surface, filled, and the sums over them that predict multiples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple, Self

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Traces, once_for
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.wavelet import Wavelet


class Leg(Enum):
    """One journey from the surface down and back."""

    DATA = "as recorded"
    FLOOR = "through the water, to a floor of unit strength"


Path = tuple[Leg, ...]  # from the source to the receiver


class Closure(NamedTuple):
    """One solve, from which the surface can be filled again."""

    multiples: Array  # like the shots that were asked for
    rebuilt: Callable[[Wavelet], "Surface"]  # takes a better wavelet, to which the multiples are shaped


class Surface(ABC):
    """A flat earth, a line or an area. `surfaces.choice` picks one, and no other code asks which it is.

    Results are at the true positions of the gathers that they are asked for, in the working copy's units.
    """

    recorded: Gathers
    wanted: Gathers  # those of them whose multiples will be asked for
    scene: Scene

    @abstractmethod
    def products(self, paths: list[Path]) -> list[Traces]:
        """For each path, its legs convolved in time and summed over the surface between them."""

    @abstractmethod
    def multiples(self, wavelet: Wavelet, shots: Gathers | None = None) -> Traces:
        """All orders: `D - P`, where `P (1 - D / q) = D`. Only `shots`, or else the wanted ones, may be asked for."""

    @abstractmethod
    def closure(self, wavelet: Wavelet, shots: Gathers) -> Closure:
        """Its surface holds, where nothing was recorded, the primaries from nearby and this solve's multiples."""

    @abstractmethod
    def refilled(self, wavelet: Wavelet) -> Self:
        """With the near gap filled anew. Moveout is right for spikes, but misplaces a wavelet's tail."""

    @abstractmethod
    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        """`[gather, offset, time]`: the filled traces of these shots, at the signed `offsets[gather, offset]`."""

    @abstractmethod
    def parts(self) -> Iterator["SquareSurface"]:
        """The 2D wavefields that it is made of, the fullest first. Each is made when it is reached."""

    def solved(self, cube: Array) -> Traces | None:
        """Multiples that were found on the first part's square, if that covers all the wanted gathers."""
        return None


class SquareSurface(Surface):
    """One that can be held as a `Square`."""

    def parts(self) -> Iterator["SquareSurface"]:
        return iter([self])

    def solved(self, cube: Array) -> Traces:
        traces = self.from_square(cube, self.wanted)
        return once_for(self.wanted, lambda: traces)

    @abstractmethod
    def square(self) -> Square:
        """A new copy, which the caller owns."""

    @abstractmethod
    def from_square(self, cube: Array, gathers: Gathers, spikes: bool = False) -> Array:
        """A cube like the square's, as a volume like `gathers`. `spikes` come unchanged from the nearest stations."""

    @abstractmethod
    def with_traces(self, cube: Array, cells: np.ndarray) -> "SquareSurface":
        """With the traces that the mask `cells` marks in a cube like the square's, in place of its fill."""
