"""The HTML report."""

from html.parser import HTMLParser
from pathlib import Path

from gpu_epsi.files.atomic import Pending
from tests.support import write_streamer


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
    ):
        assert any(part in image["alt"] for image in images), part


def test_a_single_gather_by_srme_has_a_page_too(cli, layers):
    write_streamer(layers, "in", 1, far=50)
    assert cli("run", "in", "out", "--report", "r.html", "--method", "srme")[0] == 0
    assert "Gather 1" in Page("r.html").text


def test_the_page_is_refreshed_as_pieces_finish(cli, small, monkeypatch):
    pages, commit = [], Pending.commit

    def watch(pending):
        commit(pending)
        if pending.name == "r.html":
            pages.append(Page("r.html").text)

    monkeypatch.setattr(Pending, "commit", watch)
    write_streamer(small, "in", 110)
    assert cli("run", "in", "out", "--report", "r.html", "--max-memory", "345M")[0] == 0
    assert "shows 1 of" in pages[0] and "Not finished" not in pages[-1]
