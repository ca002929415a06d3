"""Users' names and counts, as they appear in messages, drawings and pages."""

import json
import re

from bs4 import UnicodeDammit

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufeff\ufffe\uffff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since names differ at both ends."""
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return printable(text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def decoded(content: bytes) -> str:
    """A file as people save it: in UTF-8, 16 or 32, marked or not, or in Windows' code page. Lines end in \\n."""
    text = UnicodeDammit(content, user_encodings=[json.detect_encoding(content), "cp1252", "latin-1"]).unicode_markup
    return (text or "").replace("\r\n", "\n").replace("\r", "\n")
