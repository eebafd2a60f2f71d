"""The HTML report."""

import json
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from gpu_epsi.files.atomic import Pending
from gpu_epsi.report import figures, measures, page, views
from gpu_epsi.synthetic.raw import RAW_PRESETS
from tests.sailing import TINY, modelled
from tests.support import write_streamer

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PROBE = """<body><script>
async function probe(width) {
  const frame = Object.assign(document.createElement("iframe"), {src: "r.html", width, height: 900});
  await new Promise(loaded => { frame.onload = loaded; document.body.append(frame); });
  const page = frame.contentDocument, part = name => page.querySelector(name);
  const place = name => `${part(name).offsetLeft} ${part(name).offsetTop}`, first = place(".before");
  const apart = place(".after") != first;
  page.querySelector("label").click();
  return {
    spill: page.documentElement.scrollWidth - width,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    flips: apart && place(".after") == first,
    verdict: part(".lead").offsetTop + part(".lead").offsetHeight,
  };
}
Promise.all([1400, 390].map(probe)).then(found => document.body.textContent = JSON.stringify(found));
</script>"""


@pytest.fixture
def shown(monkeypatch):
    """What the page is made from."""
    found, comments, comparison = {"views": []}, page.comments, page._comparison
    monkeypatch.setattr(
        page, "comments", lambda *given: found.update(zip(("summary", "fall", "ringing"), given)) or comments(*given)
    )
    monkeypatch.setattr(page, "_comparison", lambda view, *more: found["views"].append(view) or comparison(view, *more))
    return found


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_offline_and_keeps_names_as_text(cli, small):
    name = '<script>alert("$x^$")&amp;.sgy'
    write_streamer(small, name, 20)
    assert cli("run", name, "out", "--report", "r.html", "--stack-velocity", 1700)[0] == 0
    page = Page("r.html")
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert name in page.text and not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert all(image["src"].startswith("data:image/") for image in images) and Path("r.html").stat().st_size < 3e6
    for part in (
        "Shot at",
        "Near-offset section",
        "Stack at 1700 m/s",
        "Autocorrelations",
        "Wavelet",
        "Spectra",
        "Pareto",
        "Geometry",
        "Semblance: Input",
        "Semblance: Primaries",
        "Attenuation by time",
        "Attenuation along the line",
        "Sea floor",
        "Edited traces",
    ):
        assert any(part in image["alt"] for image in images), part


def test_a_single_gather_by_srme_has_a_page_too(cli, layers):
    write_streamer(layers, "in", 1, far=50)
    assert cli("run", "in", "out", "--report", "r.html", "--method", "srme")[0] == 0
    assert "Gather 1" in Page("r.html").text


@pytest.mark.slow
def test_separate_gathers_are_numbered_from_one_on_every_axis(cli, layers, shown, monkeypatch):
    limits, draw = [], figures.draw_geometry
    monkeypatch.setattr(
        figures, "draw_geometry", lambda axes, **more: (draw(axes, **more), limits.extend(axes.get_xlim()))
    )
    write_streamer(layers, "in", 3, far=50)
    assert cli("run", "in", "out", "--report", "r.html")[0] == 0
    assert {view.span for view in shown["views"] if view.label == "Gather"} == {(1, 3)}
    assert shown["fall"].curves["Streamer 1"][0].tolist() == [1, 2, 3] and limits[-2:] == [0.5, 3.5]


@pytest.mark.slow
def test_the_page_is_refreshed_as_windows_finish(cli, small, short_windows, monkeypatch):
    pages, commit = [], Pending.commit

    def watch(pending):
        commit(pending)
        pages.extend(Page(path).text for path in Path().glob("r.so-far-*.html"))

    monkeypatch.setattr(Pending, "commit", watch)
    write_streamer(small, "in", 110)
    assert cli("run", "in", "out", "--report", "r.html")[0] == 0
    assert "shows 1 of" in pages[0] and "Not finished" not in Page("r.html").text and not list(Path().glob("*so-far*"))


def test_a_raw_line_s_page_answers_both_questions_in_a_browser(cli, canyon, shown):
    data = canyon.data.copy()
    data[30, 11, 200] = 50 * np.abs(data).max()
    data[:, 0] += 20 * data[:, 0].std() * np.sin(np.pi / 2.5 * np.arange(data.shape[2]))
    Path("in").write_bytes(canyon.segy(data))
    assert cli("run", "in", "out", "--report", "r.html")[0] == 0
    text = Page("r.html").text
    assert (
        text.index("Verdict: good. The multiples that are left") < text.index("What was decided")
        and "spiky31/12" in text
    )
    assert text.index("What was decided") < text.index("Before and after")
    assert np.abs(shown["views"][0].before[:, 90:]).max() < 40  # no bad trace in the stack
    for view in shown["views"]:  # the gain shows the whole record
        levels = [np.median(np.abs(part[part != 0])) for part in np.array_split(view.before[:, 90:], 4, axis=1)]
        assert min(levels) > 0.3 and max(levels) < page.CLIP, view.title
    before, after = shown["ringing"].side_lobes
    assert before > 0.15 > 2 * after and np.isnan(shown["fall"].by_time[:50]).all() and shown["fall"].overall > 1
    if not BROWSER:
        pytest.skip("no Chromium to open the page in")
    Path("probe.html").write_text(PROBE)
    flags = "--headless --no-sandbox --allow-file-access-from-files --virtual-time-budget=20000 --user-data-dir=profile"
    command = [BROWSER, *flags.split(), "--disable-background-networking", "--dump-dom", Path("probe.html").resolve()]
    dumped = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    for found in json.loads(unescape(re.search(r"<body>(\[.*\])", dumped)[1])):
        assert found["spill"] <= 0 and not found["broken"] and not found["fetched"] and found["flips"]
        assert found["verdict"] < 400


@pytest.mark.slow
def test_a_bias_on_every_trace_does_not_change_the_measures(cli, platform, shown):
    falls = []
    for bias in (0, 0.2 * np.abs(platform.data).max()):
        Path("in").write_bytes(platform.segy(platform.data + bias))
        assert cli("run", "in", "out", "--report", "r.html", "--method", "water-layer")[0] == 0
        falls.append(shown["fall"].overall)
    assert falls[0] > 1 and falls[1] == pytest.approx(falls[0], abs=0.2)


def test_the_measures_are_those_of_a_known_change(cli, platform, shown, monkeypatch):
    Path("in").write_bytes(platform.segy(platform.data - platform.multiples))
    samplers, sampler_of = [], page.sampler_of

    def halved(summary, geometry, readers):
        samplers.append(sampler_of(summary, geometry, (readers[0], lambda traces: readers[0](traces) / 2)))
        return samplers[0]

    monkeypatch.setattr(page, "sampler_of", halved)
    assert cli("run", "in", "out", "--report", "r.html")[0] == 0
    assert all(words in Page("r.html").text for words in ("Nothing was removed", "What to try", "--water-depth"))
    fall = measures.attenuation(samplers[0])
    assert [fall.overall, np.nanmin(fall.by_time), np.nanmax(fall.curves["Streamer 1"][1])] == pytest.approx(
        [6.02] * 3, abs=0.01
    )
    layers = RAW_PRESETS["platform"].layers()
    times, speeds = np.r_[2 * 85 / 1490, 2 * layers[:, 0] / layers[:, 1]], np.r_[1490, layers[:, 1]]
    rms = np.interp([0.7, 1.0, 1.3], np.cumsum(times), np.sqrt(np.cumsum(times * speeds**2) / np.cumsum(times)))
    assert views.Midpoints(samplers[0]).picked[0].velocity[[175, 250, 325]] == pytest.approx(rms, rel=0.04)


def test_a_sail_line_s_page_has_a_map_and_each_streamer(cli, shown, monkeypatch):
    drawn = []
    monkeypatch.setattr(page.maps, "_as_map", lambda axes, title: drawn.append(title))
    Path("in").write_bytes(modelled(TINY).segy())
    assert cli("run", "in", "out", "--report", "r.html", "--method", "water-layer")[0] == 0
    assert drawn == ["Sea floor", "Map of the spread"] and list(shown["fall"].curves) == ["Streamer 1", "Streamer 2"]
    assert "feathering" in Page("r.html").text
