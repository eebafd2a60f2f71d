"""Surface-related multiple elimination."""

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.operators.products import MatrixProduct
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.wavefield.square import Square

DOUBLE = CpuBackend(double=True)


def test_one_prediction_counts_each_order_of_multiple_that_many_times():
    cube = np.zeros((100, 1, 1))
    cube[20:100:20, 0, 0] = 0.5, -0.25, 0.125, -0.0625
    one, none = np.ones((1, 1)), np.zeros((1, 1), int)
    square = Square(DOUBLE, cube, 0.004, 10, none, none, one > 0, one, 0.08 * one, MatrixProduct(DOUBLE), False)
    traits = measure(square, gpu_epsi.Settings(band=(0, 125), padding=2))
    spectra, downgoing = traits.spectra(square), traits.downgoing(square)
    downgoing.product.multiply(downgoing.field, spectra.forward(cube), prediction := spectra.new_spectrum())
    assert -spectra.inverse(prediction)[20:100:20].ravel() == pytest.approx([0, 0.25, -0.25, 0.1875], abs=1e-9)
