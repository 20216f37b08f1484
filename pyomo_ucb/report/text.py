"""Summaries as plain text."""

import textwrap

from pyomo_ucb import views
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.report.summary import Columns, is_text, shortened, shown, summary

_WIDTH = 100
_SHORT = 20  # rows of a decision that may stand above the certificate


def _paragraph(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet), break_on_hyphens=False
    )


def text_table(title: str, columns: Columns) -> str:
    rows, more = shortened(columns, 120)
    cells = [list(columns), *([shown(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if len(column) and is_text(column[0]) else str.rjust for column in columns.values()]
    lines = ["  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in cells]
    lines += [f"and {more:,} more rows, which --csv or to_frame() gives"] * bool(more)
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


@views.text.register
def _text(outcome: BaseResult) -> str:
    said = summary(outcome)
    decision = text_table("Decision", said.decision) if said.decision else ""
    is_short = len(said.decision.get("value", ())) <= _SHORT
    width = max(map(len, said.figures), default=0)
    grounds = [
        *map(_paragraph, said.explanation),
        *["It assumes that:"] * bool(said.assumptions),
        *(_paragraph(each, "  - ") for each in said.assumptions),
    ]
    parts = [
        said.title,
        decision if is_short else _paragraph(said.brief_decision, "Decision: "),
        "\n".join(filter(None, [said.lead, _paragraph(said.saving), _paragraph(said.watch, "Watch: ")])),
        "" if is_short else decision,
        *(text_table(title, columns) for title, columns in said.tables.items()),
        "\n".join(f"{label:<{width}}  {shown(value)}" for label, value in said.figures.items()),
        "\n".join(grounds),
        "\n".join(_paragraph(note, "Note: ") for note in said.notes if note != said.watch),
        f"Read: {said.reading}" if said.reading else "",
    ]
    return "\n\n".join(filter(None, parts))
