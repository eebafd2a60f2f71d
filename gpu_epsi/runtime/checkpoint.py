"""Saved state: a manifest that names the job, and one NumPy archive for each stage and window. Nothing is pickled."""

import hashlib
import json
import os
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import Pending, write_whole
from gpu_epsi.progress import log

VERSION = 3
MANIFEST = "manifest.json"
MARKS = ("identity", "geometry", "accelerate", "wavelet_start", "pieces", "starts")  # that every version's has


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _manifest(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["version"]
        if not (isinstance(version, int) and version > VERSION):
            return manifest if manifest.pop("check") == _digest(manifest) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if "identity" not in manifest:  # another program's
        return None
    raise EpsiError(
        f"The checkpoint in {folder} has version {version}, from a newer gpu-epsi. Upgrade, or name another folder."
    )


def is_saved_name(name: str) -> bool:
    return bool(name == MANIFEST or re.fullmatch(r"(square-\d+-)?(piece-\d{4,}|calibration)(-.*)?\.npz", name))


def _is_ours(path: Path) -> bool:
    """Even if it is damaged. Where damage took every mark, the other files of the folder must speak for it."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        start = stream.read(1 << 16)
    if path.name == MANIFEST:
        return not start or sum(f'"{key}":'.encode() in start for key in MARKS) >= len(MARKS) - 2
    return start.startswith(b"PK") and start[30:39] == b"names.npy"


def refuse_foreign(folder: Path) -> None:
    """Another program's file may have one of the names that a checkpoint takes."""
    paths = [path for path in folder.iterdir() if is_saved_name(path.name)] if folder.is_dir() else []
    manifest, archives = folder / MANIFEST, [path for path in paths if path.name != MANIFEST]
    if manifest in paths and _is_ours(manifest):
        return
    foreign = [path for path in archives if not _is_ours(path)]
    if manifest in paths and (foreign == archives or _is_json(manifest)) and not _manifest(folder):
        foreign.insert(0, manifest)
    if foreign:
        raise EpsiError(
            f"{foreign[0]} is no part of a checkpoint of gpu-epsi, and would be replaced. "
            "Name a new folder for --checkpoint."
        )


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return True


def stored_identity(folder: Path) -> dict[str, Any] | None:
    """Of the job that began the checkpoint in this folder, if there is one."""
    return (_manifest(folder) or {}).get("identity")


def prepare(folder: Path, identity: dict[str, Any], windows: dict[str, Any]) -> dict[str, Any]:
    """Claim the folder for this job. Returns the manifest, with the windows of the run that began it."""
    identity, found = json.loads(json.dumps(identity)), _manifest(folder)
    if found:
        # A setting that a later release adds is absent from an earlier manifest, and must not refuse it.
        # Sigma may change; it is kept for the windows of earlier releases, which do not state their own.
        changed = [name for name, value in found["identity"].items() if name != "sigma" and identity.get(name) != value]
        if changed:
            what = ", ".join(
                name
                if name in ("data", "geometry", "headers", "wavelet")
                else f"{name} ({found['identity'][name]} then, {identity.get(name)} now)"
                for name in changed
            )
            raise EpsiError(
                f"The checkpoint in {folder} was made with different {what}. Repeat that command, "
                "or name another folder."
            )
        if "headers" not in found["identity"]:
            log.warning(
                "A checkpoint of release 1.1 or earlier is resumed. It cannot tell if depths or gains have changed."
            )
        return found
    if (folder / MANIFEST).exists():
        log.warning("The checkpoint's manifest is damaged; it is written again.")
    manifest = {"version": VERSION, "identity": identity, "pieces": windows}
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / MANIFEST, json.dumps({**manifest, "check": _digest(manifest)}, indent=1).encode())
    return manifest


@dataclass(frozen=True)
class Checkpoint:
    """The archives of one job whose names start with `prefix`."""

    folder: Path
    job: str
    prefix: str = ""
    first_sigma: float | None = None

    @classmethod
    def of(cls, folder: Path, manifest: dict[str, Any]) -> "Checkpoint":
        return cls(folder, _digest(manifest), first_sigma=manifest["identity"].get("sigma"))

    def within(self, prefix: str) -> "Checkpoint":
        return Checkpoint(self.folder, self.job, f"{self.prefix}{prefix}-")

    def _path(self, name: str) -> Path:
        return self.folder / f"{self.prefix}{name}.npz".replace(" ", "-").replace(":", "to")

    def names(self) -> list[str]:
        """Of the archives that are there."""
        stem = self._path("").stem
        return [path.stem.removeprefix(stem) for path in self.folder.glob(f"{stem}*.npz")]

    def lacks(self, name: str, array: str) -> bool:
        """Whether an archive has no such array. Only its list is read, and damage is left for `load` to report."""
        try:
            with zipfile.ZipFile(self._path(name)) as archive:
                return f"{array}.npy" not in archive.namelist()
        except Exception:  # damage shows as any of a dozen kinds
            return False

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
            if str(arrays.pop("names")) != " ".join(sorted(arrays)):
                raise ValueError("an array is missing")
            return arrays if str(arrays.pop("job")) == self.job else None
        except Exception as error:  # damage shows as any of a dozen kinds
            log.warning("The checkpoint %s is damaged (%s); its work is done again.", os.fspath(path), error)
            return None

    def save(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        stored: dict[str, Any] = {**arrays, "job": np.array(self.job)}
        with Pending(self._path(name)) as pending:
            with pending.path.open("wb") as stream:
                np.savez(stream, names=np.array(" ".join(sorted(stored))), **stored)
            pending.commit()
