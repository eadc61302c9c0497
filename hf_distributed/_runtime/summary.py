"""Summaries of stored objects for notebooks."""

import html
from collections.abc import Mapping
from typing import Any


def shown(value: Any) -> str:
    """A value as a person would write it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def html_summary(title: str, facts: Mapping[str, Any]) -> str:
    """A small table of facts, with every value escaped."""
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(shown(value))}</td></tr>'
        for name, value in facts.items()
    )
    caption = f'<caption style="text-align:left"><b>{html.escape(title)}</b></caption>'
    return f"<table>{caption}{rows}</table>"
