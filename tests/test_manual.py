"""The manual's examples run as printed, its links lead somewhere, and its lists are whole."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from csemrt._store.reader import StoreReader
from csemrt_daemon._health.alarms import SEVERITIES
from tests.golden.surface import surface
from tests.rig.daemon import PATIENCE_S, Daemon
from tests.rig.synthetic import T0

ROOT = Path(__file__).parents[1]


def examples(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_sender_in_c_is_acknowledged(tmp_path):
    if not (shutil.which("cc") and Path("/usr/include/zmq.h").exists()):
        pytest.skip("needs a C compiler and libzmq: sudo apt-get install gcc libzmq3-dev")
    (tmp_path / "sender.c").write_text(examples("reference/protocol.md", "c")[0])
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
            for code, url in zip(examples("guide/client.md", "python"), urls, strict=False)
        )
        with subprocess.Popen(reading, stdout=subprocess.PIPE, text=True) as reader:
            try:
                daemon.status()
                subprocess.run(sending, check=True, timeout=PATIENCE_S)
                assert "[4.e-13 4.e-13 4.e-13 4.e-13]" in reader.stdout.readline()
            finally:
                reader.kill()


@pytest.mark.slow
def test_the_librarys_tutorial_runs_as_one_script(tmp_path):
    (tmp_path / "tutorial.py").write_text("\n".join(examples("guide/library.md", "python")))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])  # for `csemrt`
    done = subprocess.run(
        [sys.executable, "tutorial.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,  # empymod compiles itself on first use
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "stacks.csv").exists()


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "systemd/README.md"]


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
        f"{page.relative_to(ROOT)}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert set(pages) <= {path for path, _ in links(readme)}


def test_the_table_of_alarms_has_each_code_once_with_its_severity():
    page = prose(ROOT / "docs/reference/alarms.md")
    rows = re.findall(r"^\| `(\w+)`( \*\*failed\*\*)? \|", page, re.MULTILINE)
    listed = [(code, "failed" if mark else "degraded") for code, mark in rows]
    assert sorted(listed) == sorted(SEVERITIES.items())


def test_the_survey_files_page_names_every_key():
    spans = re.findall(r"`([^`]+)`", prose(ROOT / "docs/reference/survey-file.md"))
    named = set(re.findall(r"[\w-]+", " ".join(spans)))
    keys = [line for line in surface() if line.startswith("key ")]
    assert keys
    # The last part is the key's own name, or one of the words that it may be set to.
    assert [key for key in keys if re.split(r"[. ]", key)[-1] not in named] == []
