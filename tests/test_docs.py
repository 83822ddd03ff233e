"""The examples in the manual and the tutorials run, and the site builds."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import emgxr
from emgxr.record import operations

ROOT = Path(__file__).parents[1]
# Each tutorial's example, and the warnings that its text explains.
TUTORIALS = {
    "facial-emg": ("mimicry", []),
    "gait": ("gait", []),
    "gestures": ("gestures", ["rows were left out"]),
    "motor-units": ("motor-units", ["were left out"]),
}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_on_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)
    assert any(getattr(value, "__name__", "").startswith("emgxr") for value in names.values())


@each_notebook
def test_a_tutorial_runs_with_no_warning_but_those_it_explains(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    name, explained = TUTORIALS[path.stem]
    folder = os.environ.get("EMGXR_EXAMPLES") or os.environ.get("EMGXR_RECORDINGS")
    if not folder:
        pytest.skip("EMGXR_EXAMPLES does not name a folder with the examples")
    monkeypatch.setenv("EMGXR_EXAMPLES", str(Path(folder).resolve()))
    try:
        emgxr.example(name)
    except FileNotFoundError as error:
        pytest.skip(f"The example is not at hand: {error}")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    stored = nbformat.read(path, 4)
    ran = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=900)
    printed = "".join(output.get("text", "") for output in outputs_of(ran))
    warnings = re.findall(r"Warning: (.*)", printed)
    assert len(warnings) == len(explained), warnings
    assert all(words in warning for words, warning in zip(explained, warnings, strict=True))
    assert f"with emgxr {emgxr.__version__}" in printed
    assert figures(ran) == figures(stored) > 0
    assert {file.suffix for file in tmp_path.iterdir()} >= {".csv", ".png", ".toml"}
    for cell in ran.cells:
        if cell.source.startswith("emgxr.apply_recipe("):
            assert cell.outputs[-1].data["text/plain"] == "True"


@each_notebook
def test_a_tutorial_is_stored_small_with_its_outputs_and_no_local_path(path):
    assert path.stat().st_size < 250_000
    notebook = json.loads(path.read_text("utf-8"))
    assert all(cell.get("execution_count", 1) for cell in notebook["cells"])
    texts = [
        "".join(output.get("text") or output["data"].get("text/plain", ""))
        for output in outputs_of(notebook)
    ]
    assert not re.findall(r"/(?:tmp|home|Users|var|work)/|[A-Z]:\\", "".join(texts))


@pytest.mark.parametrize("path", [ROOT / "README.md", *NOTEBOOKS], ids=lambda path: path.stem)
def test_links_outside_the_site_lead_to_files(path):
    links = re.findall(r"\]\((?!https?:)([\w./-]+)", path.read_text("utf-8"))
    assert links
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = [path for path in ROOT.glob("docs/*.md") if path.stem not in ("index", "api")]
    assert [path.name for path in [*pages, *NOTEBOOKS] if f"/{path.name})" not in readme] == []


def test_the_site_builds_with_every_public_name_and_loads_nothing_from_elsewhere(tmp_path):
    pytest.importorskip("mkdocstrings")
    pytest.importorskip("material")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    api = (tmp_path / "api.html").read_text("utf-8")
    names = operations.public_names("motor_units", "viz")
    assert [name for name in names if f'id="emgxr.{name}"' not in api] == []
    for path in NOTEBOOKS:
        page = (tmp_path / "tutorials" / f"{path.stem}.html").read_text("utf-8")
        assert page.count("<img ") == figures(json.loads(path.read_text("utf-8")))
        assert not re.findall(r'<(?:script|link|img)\b[^>]*(?:src|href)="https?:', page)
