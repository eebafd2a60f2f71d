"""The Python entry point: a cube in, its primaries out."""

from typing import Any

from gpu_epsi.api.arrays import surveyed
from gpu_epsi.api.result import Result, result_of
from gpu_epsi.api.setup import Setup
from gpu_epsi.pipeline.flags import refuse_holding_nothing, refuse_impossible
from gpu_epsi.progress import Progress, Stopwatch, silent
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings, given_or_default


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
    """Remove the surface multiples from shot gathers, raw or modelled.

    Parameters
    ----------
    data : array [shot, receiver, time]
        NumPy or CuPy, in any unit; it is not modified. Shots and receivers lie on the same stations. With
        `near_offset`, the second axis is a streamer's channel instead. A single shot is solved as a flat earth.
    dt : float
        The sample interval, s. Required.
    dx : float
        The distance between stations or channels, m. Required.
    recorded : bool array [shot, receiver], optional
        The traces that exist. All-zero traces count as missing too.
    settings : Settings, optional
        The defaults need no tuning.
    near_offset : float, optional
        The first channel's offset, m; the others lie at `near_offset + channel * dx`. Negative for a split spread.
    shot_spacing : float, optional
        The distance between a streamer's shots, m.
    progress : callable, optional
        Called often, with the fraction done and the stage's name.

    Returns
    -------
    Result
        Its `primaries` and `multiples` are like `data`.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> gpu_epsi.estimate_primaries(data, dt=0.004, dx=15.0).primaries.shape == data.shape
    True

    References
    ----------
    Lin and Herrmann (2013), Robust estimation of primaries by sparse inversion via one-norm minimization, Geophysics.
    Wiggins (1988), Attenuation of complex water-bottom multiples by wave-equation-based prediction and subtraction,
    Geophysics.
    """
    settings = given_or_default(settings)
    cube = surveyed(data, dt, dx, recorded, near_offset, shot_spacing, keep_faint=settings.editing)
    refuse_holding_nothing(settings)
    refuse_impossible(settings, cube.line)
    setup = Setup(cube.line, settings, list(cube.line.geometry.provenance.doubts), Ranks(), Stopwatch(""))
    line = setup.line_run(setup.plan(wants_response=False), wants_response=False)
    return result_of(cube, setup, line, progress or silent)
