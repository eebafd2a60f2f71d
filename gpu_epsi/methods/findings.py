"""Warnings about a result, in plain words."""

import numpy as np
import scipy.fft

from gpu_epsi.methods.job import Job
from gpu_epsi.methods.problem import Problem

NO_MULTIPLES = "No surface multiples were found, so the data are unchanged."
ALIASED = 0.1  # share of the energy in the outer quarter of the wavenumbers; evenly spread energy gives 0.25
EDGE_ENERGY = 0.04  # share of the wavelet's energy in the last tenth of its window


def note_aliasing(job: Job, problem: Problem) -> None:
    line = problem.line
    gather = line.as_gathers(line.data)[line.best_shots(1)[0]]
    power = (np.abs(scipy.fft.fft(gather, axis=0)) ** 2).sum(axis=1)
    if power[np.abs(np.fft.fftfreq(len(power))) > 0.375].sum() > ALIASED * power.sum():
        job.note(f"The data are spatially aliased at {line.dx:g} m, so steep multiples are poorly predicted.")


def note_full_window(job: Job, wavelet: np.ndarray) -> None:
    energy, edge = wavelet**2, max(1, len(wavelet) // 10)
    if job.settings.wavelet is None and max(energy[:edge].sum(), energy[-edge:].sum()) > EDGE_ENERGY * energy.sum():
        job.note("The wavelet fills its window and may be cut short: try a wider --wavelet-window.")
