"""Compiled code is found on a read-only image, and a cache that is damaged or absent never fails a run."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import needed

LOOP = """
from gpu_epsi.backends.loops.compiler import compiled

@compiled
def double(x):
    return 2 * x

assert double(4) == 8
print("loaded" if double.stats.cache_hits else "compiled")
"""
# Root ignores permissions until it gives up the right to.
MORTAL = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
pytestmark = pytest.mark.skipif(bool(MORTAL) and not shutil.which("setpriv"), reason="root can write anywhere")


@pytest.fixture
def python(tmp_path):
    """Runs a script of `tmp_path` with no home folder, and returns what it printed."""

    def run(script, **variables):
        kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        environment = kept | {"HOME": os.devnull, **{name: str(value) for name, value in variables.items()}}
        return subprocess.check_output([*MORTAL, sys.executable, tmp_path / script], env=environment, text=True).strip()

    yield run
    subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


@pytest.mark.parametrize("named", [False, True])
def test_loops_are_loaded_from_a_folder_that_cannot_be_written(python, tmp_path, named):
    variables = {"NUMBA_CACHE_DIR": tmp_path / "cache"} if named else {}
    for name in ("loop.py", "other.py"):
        (tmp_path / name).write_text(LOOP)
    assert python("loop.py", **variables) == "compiled"
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    assert [python(name, **variables) for name in ("loop.py", "other.py", "other.py")] == ["loaded", *["compiled"] * 2]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(python, tmp_path, suffix):
    (tmp_path / "loop.py").write_text(LOOP)
    python("loop.py")
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert [python("loop.py"), python("loop.py")] == ["compiled", "loaded"]


@pytest.mark.parametrize("image", ["bare", "with kernels", "without a temporary folder"])
def test_real_cupy_loads_on_a_read_only_image(python, tmp_path, image):
    needed("cupy")
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels" / "old.cubin").write_text("from the image")
    (tmp_path / "start.py").write_text(f"""
import os, pathlib, tempfile
from gpu_epsi.backends import selection
tempfile.tempdir = {os.devnull if "without" in image else None!r}
selection._lacks_driver = lambda: False
selection.gpu_count()
import cupy
folder = pathlib.Path(os.environ["CUPY_CACHE_DIR"])
if "CUPY_CACHE_IN_MEMORY" not in os.environ:
    (folder / "new.cubin").write_text("new")
    print(*sorted(kernel.read_text() for kernel in folder.iterdir()), folder, sep=",")
""")
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    variables = {"CUPY_CACHE_DIR": tmp_path / "kernels"} if image == "with kernels" else {}
    *kernels, folder = python("start.py", **variables).split(",")
    assert kernels == {"bare": ["new"], "with kernels": ["from the image", "new"]}.get(image, [])
    assert not os.path.exists(folder)  # noqa: PTH110
