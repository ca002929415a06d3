"""The code of the README, the manual and the examples runs, and gives what they say it gives.

A block marked `output` is what the block before it prints. Numbers in the comment on a `print` line are what that
line prints. Both must hold to the digits shown.
"""

import collections
import io
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo import flowsheets, models
from dmpc_pyomo.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.\[])-?\d+(?:\.\d+)?(?:e-?\d+)?(?![\w\]])|(?<=\[)-?\d+\.\d+")
QUICK = {"published_figures.py": ["--quick"]}


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("dmpc "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


def shown_as(claim):
    digits = len(claim.partition(".")[2])
    return pytest.approx(float(claim), rel=1e-4, abs=0.6 * 10**-digits)


def run_block(code, name, namespace):
    """What it prints, once the claims in its comments have been checked."""
    whole, by_line = io.StringIO(), collections.defaultdict(io.StringIO)

    def listening(*values, **options):
        for stream in whole, by_line[sys._getframe(1).f_lineno]:
            print(*values, **options, file=stream)

    namespace["print"] = listening
    exec(compile(code, name, "exec"), namespace)
    for number, line in enumerate(code.splitlines(), start=1):
        if comment := re.match(r"\s*print\(.*\)  # (.*)", line):
            printed = [float(one) for one in NUMBER.findall(by_line[number].getvalue())]
            for claim in NUMBER.findall(comment[1]):
                assert shown_as(claim) in printed, f"{line} printed {printed}"
    return whole.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    namespace, printed = {"__name__": "__main__"}, ""
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.match(r"# file: (\S+)\n", text):
            Path(named[1]).write_text(text[named.end() :], encoding="utf-8")
        elif language == "python":
            printed = run_block(text, page.name, namespace)
        elif language == "output":
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", text).split(), printed
            assert list(map(float, NUMBER.findall(printed))) == list(map(shown_as, NUMBER.findall(text))), printed
        elif language == "sh":
            run_commands(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_with_code_makes_a_claim_that_is_checked(page):
    text = page.read_text(encoding="utf-8")
    if any(language == "python" and not code.startswith("# file") for language, code in BLOCK.findall(text)):
        assert re.search(r"(?m)^```output|^\s*assert |^\s*print\(.*\)  # .*\d", text)


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(str(ROOT / "tools" / "pictures.py"))["notebook"]()
    assert (ROOT / "examples" / "tutorial.ipynb").read_text(encoding="utf-8") == made, "Run tools/pictures.py tutorial"


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs_and_prints_its_result(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *QUICK.get(script.name, [])])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", prose))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name_and_the_gallery_every_plant():
    reference, gallery = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "plants.md"))
    listed = {name.rpartition(".")[2] for name in re.findall(r"(?m)^::: (\S+)", reference)}
    assert listed == {*dmpc.__all__, *models.__all__}
    assert [name for name in flowsheets.__all__ if f"pictures/{name}.png" not in gallery] == []
