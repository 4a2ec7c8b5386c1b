"""Showing users' text in terminals and notebooks, where it must stay text."""

import html
import json
import re
from collections.abc import Sequence

# Control characters, and those that reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def html_table(rows: Sequence[Sequence[object]], left_out: int = 0) -> str:
    """The first row is the header."""
    lines = [
        "".join(f"<{tag}>{_html_text(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    ]
    if left_out:
        lines.append(f"<td>and {left_out:,} more</td>")
    # Notebooks would typeset text between dollar signs.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return opening + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _html_text(cell: object) -> str:
    text = json.dumps(cell, ensure_ascii=False) if isinstance(cell, dict) else str(cell)
    return html.escape(printable(text))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
