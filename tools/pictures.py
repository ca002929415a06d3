"""Makes every picture of the manual, and the tutorial's notebook. Run it after a change that shows in them."""

from __future__ import annotations

import contextlib
import importlib
import io
import json
import logging
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image

import dmpc_pyomo as dmpc
from dmpc_pyomo import flowsheets
from dmpc_pyomo.report.diagram import diagram

ROOT = Path(__file__).resolve().parents[1]
PICTURES, TUTORIAL, NOTEBOOK = ROOT / "docs/pictures", ROOT / "docs/tutorial.md", ROOT / "examples/tutorial.ipynb"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
WIDTH, COLOURS = 860, 48  # enough to read, in some 30 kB
# Few enough units to draw each one.
SETTINGS = {"chemical_site": {"units": 8}, "steam_park": {"units": 4}, "tank_chain": {"units": 5}}


def save_plot(result: Any, name: str) -> None:
    figure, drawn = result.plot(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=WIDTH / figure.get_figwidth())
    Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        PICTURES / f"{name}.png", optimize=True
    )


def save_diagram(result: Any, name: str) -> None:
    drawing = re.search(r"<svg.*</svg>", diagram(result._outline), re.DOTALL)[0]
    drawing = drawing if "xmlns" in drawing else drawing.replace("<svg", '<svg xmlns="http://www.w3.org/2000/svg"', 1)
    (PICTURES / f"{name}.svg").write_text(drawing + "\n", encoding="utf-8")


def gallery(names: list[str]) -> None:
    for name in names:
        flowsheet = importlib.import_module(f"dmpc_pyomo.flowsheets.{name}").build(**SETTINGS.get(name, {}))
        result = dmpc.solve(flowsheet) if flowsheet.sample_time is None else dmpc.simulate(flowsheet)
        save_plot(result, name)
        save_diagram(result, name)


def tutorial() -> None:
    """Its pictures come from its own code, up to where it starts the live plant."""
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, folder)
        for language, code in BLOCK.findall(TUTORIAL.read_text(encoding="utf-8")):
            if named := re.match(r"# file: (\S+)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
            elif language == "python" and "subprocess" not in code:
                exec(code, names)
    save_diagram(names["run"], "tutorial")
    for name in ("solution", "run", "comparison"):
        save_plot(names[name], f"tutorial_{name}")


def notebook() -> str:
    """The tutorial's text and code. Its pictures and printed output are left for the cells to make."""
    cells, parts = [], BLOCK.split(TUTORIAL.read_text(encoding="utf-8"))
    for prose, language, code in zip(parts[::3], [*parts[1::3], ""], [*parts[2::3], ""], strict=True):
        prose = re.sub(r"\]\((\w[\w-]*\.md)", r"](../docs/\1", re.sub(r"(?m)^!\[.*\n", "", prose))
        prose += f"```{language}\n{code}```" if code and language not in ("python", "output") else ""
        if prose.strip():
            cells.append({"cell_type": "markdown", "source": prose.strip()})
        if language == "python":
            source = re.sub(r"\A# file: ", "%%writefile ", code).strip()
            cells.append({"cell_type": "code", "source": source, "execution_count": None, "outputs": []})
    cells = [cell | {"id": f"cell-{number}", "metadata": {}} for number, cell in enumerate(cells)]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    content = {"nbformat": 4, "nbformat_minor": 5, "metadata": {"kernelspec": kernel}, "cells": cells}
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def main() -> None:
    """The arguments are flowsheets' names, or "tutorial". With none, everything is made."""
    logging.getLogger("dmpc_pyomo").setLevel(logging.ERROR)
    wanted = sys.argv[1:] or ["tutorial", *flowsheets.__all__]
    if "tutorial" in wanted:
        NOTEBOOK.write_text(notebook(), encoding="utf-8")
        tutorial()
    gallery([name for name in wanted if name != "tutorial"])


if __name__ == "__main__":
    main()
