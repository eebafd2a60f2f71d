"""Every command and snippet of the manual runs: in the demo's folder where a page says so, or on a small clean line."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.cli.main import build_parser
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_THE_DEMO = ("walkthrough.md", "python.md", "sail-lines.md", "toolbox.md")
# What a cluster or a cloud provides. `make` and `pip` are only checked: they would rebuild this environment.
SHIMS = f"""
set -e

srun() {{ shift; mpiexec -n 2 "$@"; }}
make() {{ command make --dry-run --directory '{ROOT}' "$@" > /dev/null; }}
python3() {{ test "$*" = "-m venv $HOME/epsi"; }}
.() {{ test "$1" = "$HOME/epsi/bin/activate"; }}
nvidia-smi() {{ :; }}
docker() {{
    if [ "$1" = build ]; then test -f '{ROOT}/Dockerfile'; else while [ "$1" != gpu-epsi ]; do shift; done; "$@"; fi
}}
pip() {{ for extra in $(echo "$2" | tr '.[],' ' '); do grep -q "^$extra = " '{ROOT}/pyproject.toml'; done; }}
"""


def run_snippets(page):
    names, path = {}, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.S)
    assert {language for language, _ in blocks} <= {"sh", "python", "text"}
    assert any(code.strip() for language, code in blocks if language != "text")
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "sh":
            subprocess.run(["bash", "-c", SHIMS + code], check=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize("smaller", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_demo_and_the_pages_that_use_it(cli, quiet_canyon, monkeypatch, smaller):
    if smaller:
        monkeypatch.setattr("gpu_epsi.api.demo.model_relief", lambda *_: quiet_canyon)
    (status, printed, _), folder = cli("demo"), Path("gpu-epsi-demo")
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert status == 0 and after > before + 10
    assert all((folder / name).stat().st_size > 10_000 for name in ("before-after.png", "report.html"))
    summary, reference = json.loads((folder / "summary.json").read_text()), (ROOT / "docs/reference.md").read_text()
    assert "as a point" in summary["decisions"][0] and not [key for key in summary if f"`{key}`" not in reference]
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    for name in IN_THE_DEMO:
        run_snippets(ROOT / "docs" / name)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(sh|python)", page.read_text()) and page.name not in IN_THE_DEMO],
    ids=lambda page: page.name,
)
def test_snippets_run(page, small, cli):
    shot, receiver = np.indices((20, 20)).reshape(2, -1)
    Path("line.sgy").write_bytes(small.segy(shot, receiver, small.traces(shot, receiver)[0]))
    np.save("velocity.npy", np.full((20, 50), 1500.0))
    run_snippets(page)


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", words).replace(" ", "-") for words in headings], page.name
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_manual_names_every_parameter_and_flag():
    sections = dict(re.findall(r"^## `(\w+)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/python.md").read_text(), re.S | re.M))
    assert set(sections) == set(gpu_epsi.__all__) - {"EpsiError", "__version__"}
    for name, text in sections.items():
        parameters = inspect.signature(getattr(gpu_epsi, name)).parameters
        assert not [word for word in parameters if word[0] != "_" and not re.search(rf"`{word}[`[]", text)], name
    manual = "".join(page.read_text() for page in PAGES)
    for name, parser in next(a for a in build_parser()._actions if a.dest == "command").choices.items():
        flags = {flag for action in parser._actions for flag in action.option_strings if flag[1] == "-"}
        assert not [word for word in (f"gpu-epsi {name}", *flags) if word not in manual]


def test_help_loads_no_heavy_library():
    code = "import sys, gpu_epsi.cli.main as m; m.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_run_does_not_import_scipy_s_slowest_packages():
    code = "import sys, gpu_epsi.api.run; sys.exit('scipy.signal' in sys.modules or 'scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
