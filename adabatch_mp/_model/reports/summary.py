"""A model as a notebook shows it. All that came from the data is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any

from ..._errors import printable
from ..scorecard import Scorecard
from .effects import importances

MOST_ROWS, NAME_WIDTH = 25, 70


def as_html(title: str, card: Scorecard | None, history: Sequence[dict[str, Any]]) -> str:
    facts = []
    if card and len(card.layout.held_out) == 2:
        own, constant = card.layout.held_out
        facts.append(
            f"Held-out loss when the terms were chosen: {own:g}; of a constant: {constant:g}."
        )
    if history and "validation_loss" in history[-1]:
        facts.append(f"Validation loss in the last epoch: {history[-1]['validation_loss']:.4g}.")
    parts = [f"<p><b>{_text(title)}</b><br>{' '.join(facts)}</p>"]
    if card:
        ranked = importances(card)
        rows = [
            f"<tr><td style='text-align:left'>{_text(name, NAME_WIDTH)}</td><td>{_text(kind)}</td>"
            f"<td>{size:.3g}</td><td style='width:10em'><div style='height:9px;background:#4c78a8;"
            f"width:{100 * size / (ranked[0].importance or 1):.0f}%'></div></td></tr>"
            for name, kind, size in ranked[:MOST_ROWS]
        ]
        head = "<tr><th style='text-align:left'>column</th><th>kind</th><th>importance</th></tr>"
        parts.append(f"<table class='tex2jax_ignore mathjax_ignore'>{head}{''.join(rows)}</table>")
        parts += [f"<p>and {len(ranked) - MOST_ROWS:,} more</p>"] * (len(ranked) > MOST_ROWS)
    return "".join(parts)


def _text(text: str, width: int | None = None) -> str:
    return escape(printable(text, width))
