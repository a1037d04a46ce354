"""Draws a tap schedule in one HTML file, which needs no internet."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from opsbus.formats.text import write_text

Series = Mapping[str, Sequence[float | None]]


def write_tap_plot(
    title: str, hours: Sequence[float], panels: Mapping[str, Series], path: Path
) -> None:
    """A panel for each unit, with its lines by name. Empty panels are left out."""
    from plotly.subplots import make_subplots

    shown = {unit: lines for unit, lines in panels.items() if lines}
    figure = make_subplots(len(shown), 1, shared_xaxes=True, vertical_spacing=0.05)
    for row, (unit, lines) in enumerate(shown.items(), 1):
        for name, values in lines.items():
            figure.add_scatter(
                x=list(hours),
                y=list(values),
                mode="lines" if len(hours) > 1 else "markers",
                line={"shape": "hv", "width": 1.8},
                name=escape(name, quote=False),  # plotly reads tags
                row=row,
                col=1,
            )
        figure.update_yaxes(title=unit, row=row, col=1)
    figure.update_xaxes(title="hours from the first period", row=len(shown), col=1)
    figure.update_layout(template="plotly_white", title=escape(title, quote=False))
    write_text(path, figure.to_html(include_plotlyjs=True, config={"displaylogo": False}))
