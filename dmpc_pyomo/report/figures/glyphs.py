"""Names in scripts that Matplotlib's font lacks. Import this module only when a figure is wanted."""

from __future__ import annotations

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from dmpc_pyomo._text import shortened

_log = logging.getLogger("dmpc_pyomo")
_MISSING = (
    "No installed font has the characters %s, so they appear as boxes in the plot. Install one that has them, such "
    "as Noto Sans. report.html uses the browser's fonts."
)


class ResultFigure(Figure):
    """Shows itself in a notebook without pyplot, and leaves the warning of missing glyphs to `find_fonts`."""

    def draw(self, renderer: Any) -> None:
        with _no_glyph_warnings():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _no_glyph_warnings():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=80)
        return picture.getvalue()


@contextmanager
def _no_glyph_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def find_fonts(figure: Figure) -> None:
    """Let the figure's texts fall back on installed fonts that have their characters, and warn once of the rest."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    missing = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    usual = font_manager.FontProperties()
    for family in usual.get_family() if missing else ():
        missing = _lacking(font_manager.findfont(font_manager.FontProperties(family=[family])), missing)
    families: list[str] = []
    for entry in font_manager.fontManager.ttflist if missing else ():
        if entry.style == "normal" and entry.name not in families and not entry.name.startswith("Last Resort"):
            lacking = _lacking(entry.fname, missing)
            families += [entry.name] * (lacking != missing)
            missing = lacking
            if not missing:
                break
    for text in texts if families else ():
        text.set_fontfamily([*usual.get_family(), *families])
    if missing:
        _log.warning(_MISSING, shortened("".join(sorted(missing)), 30))


def _lacking(font_file: str, letters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):  # a font that was removed, or that has only bitmaps
        font = font_manager.get_font(font_file)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}
    return letters


@contextmanager
def one_warning() -> Iterator[None]:
    """Among several figures, let only the first warn."""
    seen: list[logging.LogRecord] = []

    def is_new(record: logging.LogRecord) -> bool:
        seen.extend([record] * (record.msg == _MISSING))
        return record.msg != _MISSING or len(seen) == 1

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
