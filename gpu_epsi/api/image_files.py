"""A depth image from files, on the velocity model's own grid."""

import io
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from gpu_epsi.api.image import line_image
from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.fields import Place
from gpu_epsi.files.opened import as_file, shown
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.reading import SeismicFile, open_seismic
from gpu_epsi.files.writing import new_segy
from gpu_epsi.imaging.inversion import Imaging
from gpu_epsi.imaging.setup import check_velocity, resample
from gpu_epsi.progress import Progress, log
from gpu_epsi.settings import require_positive
from gpu_epsi.survey.coordinates import as_stated
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import FOOT

ENSEMBLE_POINT = {"gx": Place(181, "i4"), "gy": Place(185, "i4")}


class Model(NamedTuple):
    velocity: np.ndarray  # [trace, depth], m/s
    depths: np.ndarray  # m
    along: np.ndarray  # of each trace, m from the line's first station
    points: np.ndarray | None  # x + iy, m, if the file has them


def _points(file: SeismicFile, headers: np.ndarray, feet: bool) -> np.ndarray | None:
    """From the first pair of coordinates that gives each trace a place of its own."""
    trials = [headers]
    if file.shape is None and file.description.startswith("SEG-Y"):
        trials.append(open_seismic(file.path, file.name, ENSEMBLE_POINT).block(np.arange(file.traces))[0])
    for own in trials:
        for end in "sg":
            if len(np.unique(own[end + "x"] + 1j * own[end + "y"])) == len(own) > 1:
                both = own.copy()
                for name in ("sx", "sy", "gx", "gy"):
                    both[name] = own[end + name[1]]
                points = as_stated(both, feet)
                return points.source if np.isfinite(points.source).all() else None
    return None


def _along_line(points: np.ndarray, geometry: Geometry, name: str) -> np.ndarray:
    """By the map, where the model lies on the data's. Otherwise it begins where the line does, with its own spacing."""
    stations, places = geometry.dx * np.r_[geometry.shot, geometry.receiver], geometry.layout
    slope, origin = np.polyfit(stations, np.r_[places["source"], places["receiver"]], 1)
    on_line, length = (points - origin) * abs(slope) / slope, stations.max()
    distance = np.r_[0, np.cumsum(np.abs(np.diff(points)))]
    mapped = "coordinates" in geometry.origin or "navigation" in geometry.origin
    if mapped and np.abs(on_line.imag).max() < 0.2 * length and on_line.real.min() < length and on_line.real.max() > 0:
        return np.asarray(on_line.real)
    if mapped and abs(points[0]) > distance[-1]:
        log.warning("By its coordinates %s does not lie on the line. It was taken to begin where the line does.", name)
    return distance


def _model(file: SeismicFile, dz: float | None, geometry: Geometry, feet: bool) -> Model:
    headers, unit = np.empty(file.traces, file.header_type), FOOT if file.feet else 1.0
    velocity = file.read(np.arange(file.traces), headers) * unit
    if dz is None and file.dt is None:
        raise EpsiError(f"{file.name} does not state its depth step: give it with --dz.")
    if dz is None:
        dz = 1e3 * (file.dt or 0) * unit
        log.warning("The depth step is taken as %g m, from the velocity's sample interval; --dz overrides it.", dz)
    dz, top = require_positive("--dz", dz, "metres"), 1e3 * unit * headers["delay"]
    if np.ptp(top):
        log.warning("The delays of %s differ from trace to trace. They were ignored: it begins at depth 0.", file.name)
        top[:] = 0
    points = _points(file, headers, feet or file.feet)
    along = geometry.dx * np.arange(file.traces) if points is None else _along_line(points, geometry, file.name)
    check_velocity(velocity, geometry.stations if points is None else 0, geometry.dx)
    steps, length = np.diff(along), geometry.dx * (geometry.stations - 1)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise EpsiError(f"The traces of {file.name} are not in order along the line, by their coordinates. Sort them.")
    slack = max(np.abs(steps).max(initial=0), geometry.dx) * (1 - 1e-6)
    if along.min() > slack or along.max() < length - slack:
        raise EpsiError(
            f"The velocity model does not cover the line: by its coordinates and spacing it runs from "
            f"{along.min():.0f} to {along.max():.0f} m along it, and the line from 0 to {length:.0f} m."
        )
    return Model(velocity, top[0] + dz * np.arange(file.samples), along, points)


def _segy(picture: np.ndarray, model: Model) -> bytes:
    dz, points = float(model.depths[1] - model.depths[0]), model.along + 0j if model.points is None else model.points
    divisor = 100 if np.abs(points).max() < 2e7 else 1
    places = {end + axis: divisor * part for end in "sg" for axis, part in (("x", points.real), ("y", points.imag))}
    headers = {"scalar": -divisor, "record": np.arange(len(picture)) + 1, "delay": model.depths[0], **places}
    return new_segy(picture, round(1e3 * dz, 3), f"GPU-EPSI DEPTH IMAGE, DEPTH STEP {dz:g} M", **headers)


def image_files(
    names: tuple[str, str, str], dz: float | None, stated: Stated, options: Imaging, progress: Progress
) -> None:
    """`names` are the data, the velocity and the output."""
    with ExitStack() as stack:
        outputs = stack.enter_context(Outputs([*names[:2], *stated.files], {"": Output(names[2])}))
        scan = Scan.of(stack.enter_context(as_file(names[0])), names[0], stated.moved)
        file = open_seismic(stack.enter_context(as_file(names[1])), shown(names[1]))
        line, doubts = scan.line(stated, interval(scan.file, stated.dt), keep_faint=True)
        geometry = line.geometry
        if geometry.flat:
            raise EpsiError("Imaging needs a line of closely spaced shots, not single gathers.")
        model = _model(file, dz, geometry, stated.acquisition.feet)
        step, stations = float(model.depths[1] - model.depths[0]), geometry.dx * np.arange(geometry.stations)
        grid = stations, step * np.arange(round(model.depths[-1] / step) + 1)
        velocity = resample(model.velocity.astype(float), (model.along, model.depths), grid)
        picture = line_image(line, doubts + stated.idle(geometry), velocity, step, options, progress).image
        inside = (model.along > -geometry.dx / 2) & (model.along < stations[-1] + geometry.dx / 2)
        picture = (resample(picture.astype(float), grid, (model.along, model.depths)) * inside[:, None]).astype(
            np.float32
        )
        np.save(content := io.BytesIO(), picture)
        outputs[""].path.write_bytes(content.getvalue() if names[2].lower().endswith(".npy") else _segy(picture, model))
        outputs.commit()
