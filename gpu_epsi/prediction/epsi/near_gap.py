"""Solvers that estimate the near gap along with the primaries, and data updates for missing shots."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.scattering import Gap, Scattering
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion

ANCHOR = 0.3  # weight that ties the gap to its first fill; only multiples inform it otherwise, and they overfit
GROWTH = 0.5  # of Newton's step in the radius, because the operator changes under it
GAP_CHANGE = (-0.5, 1.0)  # of the size of g in the gap, after one Lasso
HALVINGS = 3
RELAXATION = 0.5  # how far a filled trace moves to its prediction


class GapSolver:
    """The cycles that a `robust.Stage` runs. Each leaves its estimate of the gap in the inversion."""

    def __init__(self, inversion: Inversion) -> None:
        square, backend = inversion.square, inversion.backend
        self.inversion, inversion.updated = inversion, square.gap
        reach = int(np.abs(square.offsets[square.gap]).max())
        self.gap = Gap(backend, inversion.convolution.downgoing.product, square.gap, reach, square.taper)
        self.target = inversion.data * backend.upload(np.where(square.gap, ANCHOR, 1))
        self._outside_gap = backend.upload(~square.gap)

    def _linearise(self) -> Scattering:
        inversion, downgoing = self.inversion, self.inversion.convolution.downgoing
        inversion.fit_with(inversion.convolution, inversion.data)  # which lets go of the last frozen spectrum
        downgoing.keep_only(self._outside_gap)
        inversion.set_wavelet(inversion.wavelet)
        terms = inversion.settings.scattering_terms
        return Scattering(inversion.convolution, self.gap, ANCHOR, inversion.response, terms)

    def _misfit(self) -> tuple[Scattering, float]:
        scattering = self._linearise()
        self.inversion.fit_with(scattering, self.target)
        self.inversion.lasso.refresh()
        return scattering, self.inversion.lasso.misfit

    def _rewrite_gap(self, spectrum: Array) -> None:
        inversion = self.inversion
        inversion.rewrite(
            inversion.convolution.spectra.inverse(
                spectrum, inversion.lasso.spare_cubes()[0], first=inversion.convolution.model_first
            )
        )

    def _finish(self, scattering: Scattering) -> None:
        inversion, spectrum = self.inversion, self.inversion.convolution.data_spectrum
        spectrum[...] = 0
        self.gap.add(scattering.missing, spectrum)
        self._rewrite_gap(spectrum)
        inversion.update_wavelet()

    def _rescale_gap(self) -> None:
        """Only multiples inform g in the gap, so its gradient is weak there, and the l1 ball shrinks it more.

        Its best scale is <p_in, e_out> / |p_in|^2, from its own prediction and the residual that the rest leaves.
        """
        inversion, backend = self.inversion, self.inversion.backend
        if inversion.framed:  # atoms reach across the gap's edge
            return
        inside, own = 1 - self._outside_gap, inversion.lasso.spare_cubes()[1]
        own[...] = inversion.model
        own *= inside
        size = backend.magnitudes(own)[0]
        inversion.lasso.operator.forward(own, own)  # it has its spectrum before it writes
        own *= inversion.trusted
        if energy := backend.dot(own, own):
            change = float(np.clip(backend.dot(own, inversion.lasso.residual) / energy, *GAP_CHANGE))
            inversion.model *= 1 + change * inside
            inversion.radius += change * size

    def relinearize(self, inversion: Inversion, steps: int) -> None:
        self._misfit()
        robust.lasso(inversion, steps, GROWTH)
        self._rescale_gap()
        self._finish(self._linearise())

    def gauss_newton(self, inversion: Inversion, steps: int) -> None:
        lasso, start = inversion.lasso, inversion.model.copy()
        scattering, before = self._misfit()
        scattering.jacobian = True
        shifted = inversion.convolution.spectra.new_cube()  # r + J g, so that the Lasso solves for g and not its update
        scattering.forward(inversion.response, shifted)
        inversion.backend.combine(1, lasso.residual, 1, shifted)
        inversion.fit_with(scattering, shifted)
        robust.lasso(inversion, steps, GROWTH)
        for _ in range(HALVINGS):
            if self._misfit()[1] <= before:
                break
            inversion.backend.combine(0.5, start, 0.5, inversion.model)
        self._finish(self._linearise())

    def reconstruct(self, inversion: Inversion, steps: int) -> None:
        robust.lasso_and_wavelet(inversion, steps)
        self.update_gap(inversion)

    def update_gap(self, inversion: Inversion, share: float = 1.0) -> None:
        """This share of a least-squares step on U: the residual D - (q I - D) G changes by dU + dU G."""
        backend, convolution, gap = inversion.backend, inversion.convolution, self.gap
        response = convolution.transform_model(inversion.response)
        field = convolution.spectra.forward(inversion.lasso.residual, convolution.data_spectrum)
        gradient = [near + far for near, far in zip(gap.take(field), gap.correlation(field, response))]
        field[...] = 0
        gap.add(gradient, field)
        steepness = backend.correlate(field, field, self._outside_gap * 0 + 1).real
        step = field.copy()
        gap.subtract_product([-block for block in gradient], response, field)
        curvature = backend.correlate(field, field, backend.upload(inversion.square.spread)).real
        step *= backend.upload(-share * steepness / (curvature + 1e-30))[:, None, None]
        step += convolution.spectra.forward(inversion.data, field)
        self._rewrite_gap(step)
        inversion.lasso.refresh()


def gap_cycle(inversion: Inversion, solver: str) -> robust.Cycle:
    gaps = GapSolver(inversion)
    return {"relinearize": gaps.relinearize, "gauss-newton": gaps.gauss_newton, "reconstruct": gaps.reconstruct}[solver]


def lasso_and_data_update(inversion: Inversion, steps: int) -> None:
    """For missing shots, whose regular holes scattering terms cannot repair."""
    robust.lasso_and_wavelet(inversion, steps)
    moved = inversion.lasso.residual
    inversion.backend.combine(1, inversion.data, -RELAXATION, moved)
    inversion.rewrite(moved)
    inversion.lasso.refresh()
