"""The predictions of the chosen method, from the table in `choices`."""

import importlib
from typing import Any

from gpu_epsi.choices import METHODS
from gpu_epsi.prediction.epsi.routes import lasso_cubes
from gpu_epsi.prediction.logbook import Route
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.dense import DenseGathers, DenseLine
from gpu_epsi.wavefield.gathers import Model

PATTERN_CUBES = 8.0


def _function(name: str) -> Any:
    module, function = name.split(":")
    return getattr(importlib.import_module(f"gpu_epsi.prediction.{module}"), function)


def station_route(settings: Settings) -> Route | None:
    name = METHODS[settings.method].on_stations
    return _function(name)(settings) if name else None


def gather_models(dense: DenseGathers | DenseLine, settings: Settings) -> list[Model]:
    return [model for name in METHODS[settings.method].on_gathers for model in _function(name)(dense)]


def device_cubes(settings: Settings, wants_response: bool) -> float:
    """The most arrays of a window's grid that any stage holds on the device."""
    route = station_route(settings)
    return max(
        route.cubes if route else 0,
        lasso_cubes(settings) if wants_response else 0,
        PATTERN_CUBES if settings.subtraction == "pattern" else 0,
    )
