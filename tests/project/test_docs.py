"""The examples in the docs are run, page by page. A block that starts with `# FILE` is that file."""

import json
import os
import re
import shlex
import subprocess
import tomllib
from importlib.util import find_spec

import pytest
import reference
from conftest import PRISM, ROOT, slow_except

import imdpbridge
from imdpbridge._study.schema import TABLES as _TABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_lines(text, command, folder):
    for line in text.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "imdpbridge":
            if arguments[0] == "confirm" and not find_spec("stormpy"):
                return
            command(*arguments)
        elif program == "prism":
            if PRISM is None:
                return
            subprocess.run(line.replace("prism", shlex.quote(PRISM), 1), shell=True, cwd=folder, check=True)
        else:
            assert program in ("make", "pip")


@pytest.mark.parametrize(
    "page",
    slow_except([page for page in PAGES if BLOCK.search(page.read_text())], ROOT / "docs" / "properties.md"),
    ids=name_of,
)
def test_the_examples_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\S+\.(py|toml))\n", text):
            (tmp_path / file[1]).write_text(text)
        elif language == "sh":
            run_lines(text, command, tmp_path)
        elif find_spec("stormpy") or "import stormpy" not in text:
            exec(compile(text, page.name, "exec"), names)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "docs" / "from-simulator-to-sweep.ipynb").read_text())["cells"], {}
    for kind, text in ((cell["cell_type"], "".join(cell["source"])) for cell in cells):
        if kind == "code":
            exec(compile(text, "notebook", "exec"), names)
        assert kind == "code" or all((tmp_path / path).exists() for path in re.findall(r"!\[.*\]\((.*)\)", text))
    widths = names["table"].groupby("abstraction.samples")["width"].mean()
    assert widths[50_000] < widths[5000] and set(names["table"]["guarantee"]) == {"confidence"}


def test_the_gallery_has_every_case_study_with_its_question():
    page = (ROOT / "docs" / "gallery.md").read_text()
    for name, about in imdpbridge.examples().items():
        asked = tomllib.loads(imdpbridge.example(name).read_text()).get("property", "")
        assert about in page and asked in page and f"(gallery/{name}.png)" in page


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", re.sub(r"`[^`]*`", "", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [name_of(page) for page in PAGES[1:] if f"]({name_of(page)})" not in readme] == []


def test_citations_and_references_match():
    """By first author and year."""
    name_and_year = r"([A-Z][\w-]+)\D*(\d{4})"
    listed = re.findall(rf"^- {name_and_year}", (ROOT / "docs" / "theory" / "references.md").read_text(), re.MULTILINE)
    links = [text for page in PAGES for text in re.findall(r"\[([^][]*)\]\([\w/]*references\.md\)", page.read_text())]
    assert {cited for text in links for cited in re.findall(name_and_year, text)} == set(listed)


def test_every_key_and_public_name_is_documented():
    keys, names = ((ROOT / "docs" / name).read_text() for name in ("study-file.md", "python.md"))
    assert [
        key for table in _TABLES.values() for key in table.model_fields if not re.search(rf"[`[.]{key}\b", keys)
    ] == []
    assert [name for name in imdpbridge.__all__ if f"`{name}" not in names] == []


def test_the_reference_is_current_and_describes_every_argument():
    page = ROOT / "docs" / "reference.md"
    if os.environ.get("IMDPBRIDGE_REFRESH"):
        page.write_text(reference.text())
    assert reference.undocumented() == []
    assert page.read_text() == reference.text(), "Run this test with IMDPBRIDGE_REFRESH=1."


def test_the_example_model_is_current(tmp_path):
    edges = {"x1": [0, 0.8, 1.2, 2], "x2": [0, 0.4, 1.6, 2]}
    model = imdpbridge.build(
        imdpbridge.Study.load(imdpbridge.example("linear")).updated(grid={"edges": edges}), method="model"
    )
    kept = ROOT / "models" / "linear-3x3.prism"
    imdpbridge.export(model, kept if os.environ.get("IMDPBRIDGE_REFRESH") else tmp_path / kept.name)
    kept.with_name(".imdpbridge.json").unlink(missing_ok=True)
    for fresh in tmp_path.glob("linear-3x3.*"):
        # The last digits of a mass depend on the platform.
        old, new = (re.sub(r"(\.\d{9})\d+", r"\1", path.read_text()) for path in (kept.with_name(fresh.name), fresh))
        assert old == new
