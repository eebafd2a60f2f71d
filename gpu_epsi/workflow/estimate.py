"""The Python entry point: a cube in, its primaries out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_epsi.backends.selection import to_host
from gpu_epsi.errors import EpsiError
from gpu_epsi.methods.job import Iteration, Progress, log, silent
from gpu_epsi.methods.settings import Settings
from gpu_epsi.workflow.arrays import surveyed
from gpu_epsi.workflow.pieces import LineSolver, Products
from gpu_epsi.workflow.plan import choose_backend

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Cubes are `[shot, receiver, time]` like the data, and zero where nothing was recorded."""

    primaries: Any
    """The data minus `multiples`: whatever the model does not explain is kept."""
    multiples: Any
    wavelet: Any
    """Samples at `dt`, in the data's units."""
    wavelet_start: float
    """The time of the wavelet's first sample, in seconds."""
    history: tuple[Iteration, ...]
    findings: tuple[str, ...]
    """Warnings, in plain words."""
    device: str
    seconds: float
    dt: float
    _product: Callable[[str], Any] = field(repr=False)

    @cached_property
    def impulse_response(self) -> Any:
        """The sparse g. A route that did not need it solves for it on first use, which takes longer than the run."""
        return self._product("impulse_response")

    @cached_property
    def direct(self) -> Any:
        """The primaries as the model has them: the wavelet convolved with the impulse response."""
        return self._product("direct")

    @cached_property
    def reconstructed(self) -> Any:
        """The data of the near gap, `[shot, offset, time]` from zero offset, for each shot that has live traces."""
        return self._product("reconstructed")

    def plot(self, shot: int | None = None) -> "Figure":
        """Input, primaries and multiples of one shot on one colour scale, with the wavelet and the convergence."""
        from gpu_epsi.report.figures import main_figure  # Matplotlib is slow to load

        primaries, multiples, wavelet = (to_host(array)[0] for array in (self.primaries, self.multiples, self.wavelet))
        if shot is None:
            fold = primaries.any(axis=2).sum(axis=1)
            fullest = np.flatnonzero(fold == fold.max())
            shot = int(fullest[len(fullest) // 2])
        data = primaries[shot] + multiples[shot]
        return main_figure(data, primaries[shot], self.dt, (wavelet, self.wavelet_start), self.history, shot)


def estimate_primaries(
    data: Any,
    dt: float | None = None,
    dx: float | None = None,
    *,
    recorded: Any = None,
    settings: Settings | None = None,
    near_offset: float | None = None,
    shot_spacing: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Remove the surface multiples from `data[shot, receiver, time]`, a NumPy or CuPy array that is not modified.

    `dt` is the sample interval in seconds and `dx` the station spacing in metres; both are required. Shots and
    receivers lie on the same stations, and `recorded[shot, receiver]` marks the traces that exist; all-zero traces
    count as missing too. With `near_offset`, the second axis is a streamer's channel instead, at the offsets
    `near_offset + channel * dx`. A single shot is solved as a flat earth. `progress(fraction, stage)` is called often.
    """
    if not isinstance(settings, Settings | None):
        raise EpsiError(f"settings must be a gpu_epsi.Settings, not {type(settings).__name__}.")
    settings = settings or Settings()
    cube = surveyed(data, dt, dx, recorded, near_offset, shot_spacing)
    traces, geometry, dt, restore = cube.traces, cube.geometry, cube.dt, cube.restore
    backend, plan = choose_backend(geometry, cube.shape[2], dt, settings, sparse=False)

    def read(indices: np.ndarray) -> np.ndarray:
        return traces if len(indices) == len(traces) else traces[indices]

    solver = LineSolver(plan, read, dt, settings, backend, progress or silent)

    def product(name: str) -> np.ndarray:
        near = name == "reconstructed"
        out = np.zeros((len(geometry.shots) * geometry.nearest if near else len(traces), cube.shape[2]), traces.dtype)

        def keep(index: int, products: Products) -> None:
            piece, owned = plan.members(index)
            out[plan.near_places(piece, owned) if near else piece.trace[owned]] = products[name]

        list(solver.run((name,), keep))
        return out.reshape((len(geometry.shots), geometry.nearest, cube.shape[2]) if near else cube.shape)

    multiples = product("multiples")
    wavelet, start = solver.wavelet()
    findings = solver.findings()
    for finding in findings:
        log.warning("%s", finding)
    solver.progress = silent
    return Result(
        restore(traces.reshape(cube.shape) - multiples),
        restore(multiples),
        restore(wavelet.astype(traces.dtype)),
        start,
        tuple(solver.history()),
        tuple(findings),
        backend.name,
        solver.seconds,
        dt,
        lambda name: restore(product(name)),
    )
