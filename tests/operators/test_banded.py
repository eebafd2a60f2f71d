"""Sums and divisions over the stations of a line."""

import numpy as np
import pytest
from scipy.special import hankel2

from gpu_epsi.operators.band_solve import Spans, divide_banded
from gpu_epsi.operators.banded import SeaFloorResponse, band_cells
from tests.scenes import CPU
from tests.support import relative_error


@pytest.mark.parametrize(("count", "reach"), [(20, 30), (131, 17), (100, 0), (200, 130)])
def test_the_banded_division_is_the_dense_one(backend, rng, count, reach):
    apart, shots = np.abs(np.subtract.outer(*[np.arange(count)] * 2)), np.arange(3, count, 7)
    band = (rng.standard_normal((2, count, count)) + 1j * rng.standard_normal((2, count, count))) * (apart <= reach)
    matrix = np.eye(count) + band / np.sqrt(16 * (reach + 1))
    for beyond in (count, 9):
        rows, spans = backend.upload(band[:, shots]), Spans(shots - reach, shots - 11, shots + beyond)
        divide_banded(backend, rows, backend.upload(matrix.copy()), reach, spans)
        for row, shot in enumerate(shots):
            end = min(-(-(shot + beyond) // 24) * 24, count)
            expected = np.linalg.solve(matrix[:, :end, :end].swapaxes(1, 2), band[:, shot, :end, None])[..., 0]
            wanted = slice(max(shot - 11, 0), end)
            assert relative_error(backend.download(rows)[:, row, wanted], expected[:, wanted]) < 1e-5


def test_a_large_dense_division_by_blocks_is_exact(backend, rng, monkeypatch):
    monkeypatch.setattr(backend, "largest_divided", 100)
    field = (rng.standard_normal((2, 150, 150)) + 1j * rng.standard_normal((2, 150, 150))) / 50
    matrix, rows, shots = np.eye(150) + field, backend.upload(field[:, ::7].copy()), np.arange(0, 150, 7)
    divide_banded(backend, rows, backend.upload(matrix.copy()), 149, Spans(shots - 149, shots, shots + 9))
    assert relative_error(backend.download(rows), field[:, ::7] @ np.linalg.inv(matrix)) < 1e-5


def test_the_floor_s_response_is_a_mirror_source():
    """A line source one depth above a dipping floor, by the exact Hankel function, after one more bounce."""
    stations, omega, dip = 5.0 * np.arange(400), 2 * np.pi * 40, np.radians(4)

    def distance(x):
        return 200 + (x - 1000) * np.sin(dip)

    response = SeaFloorResponse(CPU, stations, lambda x: 2 * distance(x) / 1500, 1500, 300)
    matrix = response.band(np.array([1j * omega]))[0][band_cells(400, 300)]
    normal, source = np.array([-np.sin(dip), np.cos(dip)]), np.array([1000.0, 150.0])  # an upgoing wave from here
    mirrored = source * [1, -1]
    image = mirrored + 2 * (distance(1000) - normal @ (mirrored - [1000, 0])) * normal

    def field(point):
        return hankel2(0, omega / 1500 * np.hypot(stations - point[0], point[1]))

    assert relative_error((matrix @ field(source))[160:240], field(image)[160:240]) < 0.06
