"""Values and tables of facts, as summaries show them."""

import html
from collections.abc import Mapping
from textwrap import fill


def shown(value: object) -> str:
    """A value as a person would write it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def counted(count: int, one: str, many: str | None = None) -> str:
    """A count with its noun, such as "1 fold" or "2 folds"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def printable(name: object) -> str:
    """A user's name with its control characters escaped, as terminals and XML need."""
    text = str(name)
    if text.isprintable():
        return text
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


def wrapped(line: str, width: int) -> str:
    """A line of a summary, indented. A table's row, which starts with a space, is kept whole."""
    if line.startswith(" "):
        return f"  {line}"
    return fill(line, width, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)


def html_summary(title: str, facts: Mapping[str, object]) -> str:
    """A small table of facts, with every value escaped."""
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(printable(shown(value)))}</td></tr>'
        for name, value in facts.items()
    )
    caption = f'<caption style="text-align:left"><b>{html.escape(printable(title))}</b></caption>'
    return f"<table>{caption}{rows}</table>"
