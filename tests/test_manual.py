"""The manual's examples run as they are printed, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from csemrt._store.reader import StoreReader
from tests.rig.daemon import PATIENCE_S, Daemon
from tests.rig.synthetic import T0

ROOT = Path(__file__).parents[1]


def examples(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_sender_in_c_is_acknowledged(tmp_path):
    if not (shutil.which("cc") and Path("/usr/include/zmq.h").exists()):
        pytest.skip("needs a C compiler and libzmq: sudo apt-get install gcc libzmq3-dev")
    (tmp_path / "sender.c").write_text(examples("protocol.md", "c")[0])
    subprocess.run(["cc", "-Wall", "-Werror", "sender.c", "-lzmq"], cwd=tmp_path, check=True)
    with Daemon(tmp_path, socket="router") as daemon:
        subprocess.run([tmp_path / "a.out", daemon.input], check=True, timeout=PATIENCE_S)
    with StoreReader(daemon.data_dir) as store:
        (block,) = store.blocks("R1")
    assert (block.t0_ns, block.data.shape, block.data[0].tolist()) == (T0, (125, 2), [1.5, -2])


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_the_clients_examples_talk_to_each_other(tmp_path, request, transport):
    links = [request.getfixturevalue("broker").link] if transport == "mqtt" else []
    with Daemon(tmp_path, socket="router", inputs=links, outputs=links) as daemon:
        urls = [links[0]["url"]] * 2 if links else [daemon.output, daemon.input]
        reading, sending = (
            [sys.executable, "-u", "-c", re.sub(r"tcp://[\d.:]+", url, code)]
            for code, url in zip(examples("client.md", "python"), urls, strict=False)
        )
        with subprocess.Popen(reading, stdout=subprocess.PIPE, text=True) as reader:
            try:
                daemon.status()
                subprocess.run(sending, check=True, timeout=PATIENCE_S)
                assert "[4.e-13 4.e-13 4.e-13 4.e-13]" in reader.stdout.readline()
            finally:
                reader.kill()


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    """(file, anchor) of each link within the project."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = [
        f"{page.name}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert set(pages) <= {path for path, _ in links(readme)}
