"""A short greedy EPSI, which rebuilds the near gap and whose primaries start SRME. Lopez and Verschuur (2012)."""

from gpu_epsi.prediction import srme
from gpu_epsi.prediction.epsi import greedy
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.near_gap import GapSolver
from gpu_epsi.prediction.logbook import Controls, Estimate, Route
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.upgoing import Source, Upgoing

OPENING = 10.0  # SRME finds the deep primaries, so EPSI need only be sure of the shallow ones
STEPS, EVENTS, PASSES = 4, 2, 3
GAP_SHARE = 0.05  # of EPSI's step on the near gap; a long step would drop the events that so short a solve lacks


def predict(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    budget = controls.logbook.budget(STEPS + PASSES)
    passes, inversion = min(PASSES, budget), Inversion(upgoing, controls)
    greedy.solve(inversion, budget - passes, EVENTS, OPENING)
    if controls.refill:
        gap = GapSolver(inversion)
        inversion.accept(controls.refill(upgoing.line, Source(inversion.wavelet, upgoing.traits.lags)).traces)
        inversion.lasso.refresh()
        gap.update_gap(inversion, GAP_SHARE)
        upgoing = inversion.upgoing
        del gap
    wavelet, conservative = inversion.wavelet, upgoing.cube()
    conservative -= inversion.multiples(inversion.response, inversion.lasso.spare_cubes()[0])
    spared = inversion.primaries(upgoing.spectra.new_cube(), wavelet)
    del inversion
    return srme.iterate(upgoing, controls, passes, spared, conservative)._replace(wavelet=wavelet)


def route(settings: Settings) -> Route:
    return Route(predict, cubes=15.5)
