"""The matrix of step responses, drawn with Matplotlib. Import this module only when a figure is wanted."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._text import shortened
from dmpc_pyomo.report.figures.bars import AS_TYPED
from dmpc_pyomo.report.figures.glyphs import ResultFigure, find_fonts
from dmpc_pyomo.report.panels.panel import COLOURS, UPSET

_CONFIDENCE = 1.96  # standard errors, for 95 %
_MOST_PANELS = 400
_PANEL = (2.3, 1.5)  # inches
_LONGEST_NAME = 22  # characters


def plot_steps(
    steps: np.ndarray,
    errors: np.ndarray | None,
    sample_time: float,
    inputs: list[str],
    outputs: list[str],
    integrating: list[int],
) -> Figure:
    """`steps` and their standard `errors` are by sample, output and input."""
    if steps[0].size > _MOST_PANELS:
        raise DmpcError(f"{steps[0].size:,} responses are past the limit of {_MOST_PANELS} for one plot.")
    size = (max(_PANEL[0] * len(inputs) + 0.6, 6.0), max(_PANEL[1] * len(outputs) + 0.9, 3.5))
    figure = ResultFigure(figsize=size, dpi=125, layout="constrained")
    grid = figure.subplots(len(outputs), len(inputs), sharex=True, squeeze=False)
    times = sample_time * np.arange(len(steps) + 1)
    for (row, column), axes in np.ndenumerate(grid):
        response = np.append(0.0, steps[:, row, column])
        axes.axhline(0.0, color=UPSET, linewidth=0.6)
        axes.plot(times, response, color=COLOURS[0] if response.any() else UPSET)
        note = f"gain {response[-1]:.3g}"
        if row in integrating:
            note = f"slope {(response[-1] - response[-2]) / sample_time:.3g}"
        if errors is not None and np.isinf(errors[-1, row, column]):
            note = "not tested"
        elif errors is not None:
            margin = _CONFIDENCE * np.append(0.0, errors[:, row, column])
            axes.fill_between(times, response - margin, response + margin, color=COLOURS[0], alpha=0.2, linewidth=0)
            note += "" if row in integrating else f" ± {margin[-1]:.2g}"
        axes.set_title(note, loc="right", size=8, pad=2)
        axes.set_xlim(0, times[-1])
        axes.tick_params(labelsize=8)
        axes.yaxis.get_offset_text().set_size(8)
    for axes, name in zip(grid[0], inputs, strict=True):
        above = {"xycoords": "axes fraction", "xytext": (0, 16), "textcoords": "offset points", "ha": "center"}
        axes.annotate(shortened(name, _LONGEST_NAME), (0.5, 1), **above, **AS_TYPED)
    for axes, name in zip(grid[:, 0], outputs, strict=True):
        axes.set_ylabel(shortened(name, _LONGEST_NAME), **AS_TYPED)
    figure.supxlabel("time after the step", size=10)
    figure.suptitle("Responses to unit steps" + ("" if errors is None else ", with 95 % intervals"))
    find_fonts(figure)
    return figure
