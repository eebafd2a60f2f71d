"""Where CuPy keeps its compiled kernels. It cannot even be imported without such a folder."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def provide_kernel_cache() -> None:
    """On a read-only image, give CuPy a temporary folder that starts with the image's kernels; or none at all."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))  # noqa: PTH111
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return
    except OSError:
        pass
    try:
        own = tempfile.mkdtemp(prefix="gpu-epsi-kernels-")
    except OSError:
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)
        return
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    for kernel in folder.absolute().glob("*"):
        if os.access(kernel, os.R_OK):  # CuPy writes them for their owner alone
            Path(own, kernel.name).symlink_to(kernel)
    os.environ["CUPY_CACHE_DIR"] = own
