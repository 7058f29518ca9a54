"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import inspect
import re
from pathlib import Path

import pytest

import ot_son

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NEEDS = {"pytorch.md": "torch", "classes.md": "matplotlib", "comparing.md": "matplotlib"}


@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=str)
def test_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    if page.name in NEEDS:
        pytest.importorskip(NEEDS[page.name])
    monkeypatch.chdir(tmp_path)
    code = "\n".join(CODE.findall(page.read_text("utf-8")))
    routing = page.name == "ecosystem.md"
    with pytest.importorskip("sklearn").config_context(enable_metadata_routing=routing):
        exec(compile(code, page.name, "exec"), {"__name__": "example"})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("page", PAGES, ids=str)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", ot_son.__all__)
def test_the_reference_has_every_name(name):
    assert f"~ot_son.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")


@pytest.mark.parametrize("name", ot_son.__all__)
def test_the_source_of_every_name_can_be_shown(name):
    assert re.search(rf"(def|class) {name}\b", inspect.getsource(getattr(ot_son, name)))
