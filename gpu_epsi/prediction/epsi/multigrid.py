"""Grid continuation. A filter on all the data changes the wavelet and leaves g alone, so a coarse, low-passed grid
has nearly the same spikes at a fraction of the cost. Lin (2015), chapter 5.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.near_gap import lasso_and_data_update
from gpu_epsi.prediction.logbook import Controls
from gpu_epsi.wavefield.line import WATER_VELOCITY, Line
from gpu_epsi.wavefield.upgoing import Upgoing

UNALIASED = 0.9  # of velocity / spacing: steep waves alias first, but carry little
FEWEST_STATIONS = 16
FINE_SHARE = 0.25  # of the budget goes to the full grid


def _cutoff(line: Line, factor: int) -> float:
    return UNALIASED * WATER_VELOCITY / (factor * line.dx)


def coarse_factors(upgoing: Upgoing[Line]) -> list[int]:
    """Coarsest first. A level must keep enough stations, and reach nearly to the dominant frequency."""
    line = upgoing.line
    dominant = 1 / (upgoing.traits.period * line.dt)
    return [f for f in (8, 4, 2) if line.reach >= FEWEST_STATIONS * f and _cutoff(line, f) >= 0.8 * dominant]


def _coarse(upgoing: Upgoing[Line], controls: Controls, factor: int) -> Upgoing[Line]:
    line, stations = upgoing.line, upgoing.line.every(factor)
    backend, samples = line.backend, line.data.shape[2]
    padded = scipy.fft.next_fast_len(samples + samples // 8, real=True)
    ramp = np.clip((np.fft.rfftfreq(padded, line.dt) / _cutoff(line, factor) - 0.7) / 0.6, 0, 1)
    spectrum = backend.rfft(upgoing.patched(line.data, stations), padded)
    spectrum *= backend.upload(np.cos(np.pi / 2 * ramp) ** 2)
    data = backend.xp.ascontiguousarray(backend.irfft(spectrum, padded)[..., :samples])
    known = line.known[stations] if line.known[stations].sum() >= FEWEST_STATIONS else line.spread[stations]
    coarse = replace(line, data=data, known=np.ascontiguousarray(known), dx=line.dx * factor)
    first = np.where(coarse.spread, upgoing.traits.first[stations], samples)
    return Upgoing(coarse, replace(controls.stages.measure(coarse), first=first, noise=upgoing.traits.noise))


def _start_from(coarse: Inversion, fine: Inversion, stations: tuple[slice, slice], controls: Controls) -> None:
    """Interpolate g to twice the stations, of which it has `stations`. Each product sums over them, so g halves."""
    line = fine.upgoing.line
    response, known = line.backend.zeros(line.data.shape), np.zeros_like(line.known)
    response[stations] = coarse.upgoing.as_traces(coarse.model) / 2
    known[stations] = coarse.upgoing.line.spread
    response = controls.stages.interpolate(replace(line, data=response, known=known)).data
    response *= line.backend.constant(np.arange(response.shape[2])) >= line.backend.upload(
        fine.upgoing.traits.first[..., None]
    )
    fine.start_from(fine.upgoing.as_cube(response))


def _within(coarse: tuple[slice, slice], fine: tuple[slice, slice]) -> tuple[slice, slice]:
    """A grid's stations among those of the next finer one."""
    rows, columns = (slice(a.start // (b.step or 1), None, 2) if a.step else a for a, b in zip(coarse, fine))
    return rows, columns


def solve(upgoing: Upgoing[Line], controls: Controls, budget: int, framed: bool) -> Inversion:
    line, factors = upgoing.line, coarse_factors(upgoing)
    fine_steps = max(1, round(FINE_SHARE * budget))
    steps = (budget - fine_steps) // max(len(factors), 1)
    previous = None
    for factor in factors if steps else ():
        inversion = Inversion(_coarse(upgoing, controls, factor), controls)
        if previous:
            _start_from(previous, inversion, _within(line.every(2 * factor), line.every(factor)), controls)
        robust.solve(inversion, f"grid 1:{factor}", steps)
        previous = inversion
    inversion = Inversion(upgoing, controls, framed=framed)
    if previous:
        _start_from(previous, inversion, line.every(2), controls)
    cycle = robust.lasso_and_wavelet
    holes = line.spread & ~line.known & ~line.gap
    if holes.any():
        cycle, inversion.updated = lasso_and_data_update, holes
    robust.solve(inversion, "full grid", fine_steps if previous else budget, cycle)
    return inversion
