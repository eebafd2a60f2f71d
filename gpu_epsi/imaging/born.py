"""Born modelling from a downgoing field at the surface, and its adjoint, reverse-time migration."""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from gpu_epsi.backends import host
from gpu_epsi.imaging.helmholtz import Helmholtz

SURFACE = 1  # the row of z = 0: a dipole needs one row above it
CACHE_SHARE = 0.3  # of the free memory may hold factorisations
STEEP_SINES = (0.3, 0.6)  # of the angle at the surface, over which `Born.steep` fades out


@dataclass
class Medium:
    """The background `model[z, x]`, in slowness squared, with a station every `cells` columns."""

    model: np.ndarray
    h: float
    cells: int
    dtype: type = np.complex64
    solves: list[int] = field(default_factory=list)  # sources in each wave solve so far
    _solvers: dict[float, Helmholtz] = field(default_factory=dict)
    _room: float = field(default_factory=lambda: CACHE_SHARE * host.free_bytes())

    def solver(self, omega: float) -> Helmholtz:
        solver = self._solvers.get(omega) or Helmholtz(self.model, self.h, omega, dtype=self.dtype)
        if (len(self._solvers) + 1) * solver.bytes < self._room:
            self._solvers[omega] = solver
        return solver

    def dipoles(self, omega: float, downgoing: np.ndarray) -> np.ndarray:
        """Sources that radiate `downgoing[source, station]` into the earth at its true amplitude."""
        k = omega * np.sqrt(self.model[SURFACE, :: self.cells])
        sources: np.ndarray = np.zeros((len(downgoing), *self.model.shape), self.dtype)
        sources[:, SURFACE + 1, :: self.cells] = -k / np.sin(k * self.h) * self.cells / self.h * downgoing
        sources[:, SURFACE - 1] = -sources[:, SURFACE + 1]
        return sources


class Born:
    """At one frequency: a perturbation `[z, x]` to upgoing data `[source, station]`, for a given incident field."""

    def __init__(self, medium: Medium, omega: float) -> None:
        self._medium = medium
        self._omega = omega
        self._solver = medium.solver(omega)

    def _solve(self, sources: np.ndarray, adjoint: bool = False) -> np.ndarray:
        self._medium.solves.append(len(sources))
        return self._solver.solve(sources, adjoint)

    def incident(self, downgoing: np.ndarray) -> np.ndarray:
        return self._solve(self._medium.dipoles(self._omega, downgoing))

    def recorded(self, field: np.ndarray) -> np.ndarray:
        """A dipole is silent at its own depth, so of an incident field this is what the background sends back."""
        return field[:, SURFACE, :: self._medium.cells]

    def steep(self, data: np.ndarray) -> np.ndarray:
        """The waves of `data[source, station]` that travel near the vertical. The filter is its own adjoint.

        Wide angles hold post-critical reflections, which no Born perturbation can explain.
        """
        medium, stations = self._medium, data.shape[1]
        wavenumbers = 2 * np.pi * np.fft.fftfreq(scipy.fft.next_fast_len(2 * stations), medium.h * medium.cells)
        sines = np.abs(wavenumbers) / (self._omega * np.sqrt(medium.model[SURFACE].mean()))
        taper = np.cos(np.interp(sines, STEEP_SINES, (0, np.pi / 2))) ** 2
        return np.asarray(scipy.fft.ifft(taper * scipy.fft.fft(data, len(taper))))[:, :stations]

    def scatter(self, incident: np.ndarray, perturbation: np.ndarray) -> np.ndarray:
        return self.recorded(self._solve(incident * (-(self._omega**2) * perturbation)))

    def migrate(self, incident: np.ndarray, data: np.ndarray) -> np.ndarray:
        sources = np.zeros_like(incident)
        sources[:, SURFACE, :: self._medium.cells] = data
        return -(self._omega**2) * np.einsum("szx,szx->zx", incident.conj(), self._solve(sources, adjoint=True)).real
