"""Every command and snippet of the manual runs, on a small line under the names that it uses."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpu_epsi.synthetic import presets
from tests.segy import encode
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What a cluster provides. `make` and `pip` are checked without being run: they would rebuild this environment.
SHIMS = f"""
set -e

srun() {{ shift; mpiexec -n 2 "$@"; }}
make() {{ command make --dry-run --directory '{ROOT}' "$@" > /dev/null; }}
pip() {{ for extra in $(echo "$2" | tr '.[],' ' '); do grep -q "^$extra = " '{ROOT}/pyproject.toml'; done; }}
"""


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(sh|python)", page.read_text())], ids=lambda page: page.name
)
def test_snippets_run(page, small, cli):
    shot, receiver = np.indices((20, 20)).reshape(2, -1)
    Path("line.sgy").write_bytes(small.segy(shot, receiver, small.traces(shot, receiver)[0]))
    Path("shot.su").write_bytes(encode(small.cubes()[0][0, 4:], su=True))
    np.save("velocity.npy", np.full((20, 50), 1500.0))
    names, path = {}, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.S)
    assert {language for language, _ in blocks} <= {"sh", "python", "text"}
    assert any(code.strip() for language, code in blocks if language != "text")
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "sh":
            subprocess.run(["bash", "-c", SHIMS + code], check=True, env=os.environ | {"PATH": path})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_demo(cli, small, monkeypatch):
    monkeypatch.setitem(presets.PRESETS, "dome", small.preset)
    status, out, _ = cli("demo")
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert status == 0 and after > before + 10
    assert all(Path("gpu-epsi-demo", name).stat().st_size > 10_000 for name in ("before-after.png", "report.html"))


def test_help_loads_no_heavy_library():
    code = "import sys, gpu_epsi.cli.main as m; m.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_run_does_not_import_scipy_s_slowest_packages():
    code = "import sys, gpu_epsi.api.run; sys.exit('scipy.signal' in sys.modules or 'scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
