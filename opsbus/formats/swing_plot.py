"""Draws swing curves in one HTML file, which needs no internet."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from opsbus.formats.text import write_text
from opsbus.grid.findings import FaultOutcome, SwingCurves
from opsbus.grid.network import Network

MOST_MACHINES = 40  # of a fault: those that move furthest
_COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf"


def write_swing_plot(
    network: Network, faults: Sequence[tuple[FaultOutcome, SwingCurves]], path: Path
) -> None:
    from plotly.subplots import make_subplots

    figure = make_subplots(2, 1, shared_xaxes=True, row_heights=[0.68, 0.32], vertical_spacing=0.04)
    owner: list[int] = []
    colours = _COLOURS.split()
    for number, (_, curves) in enumerate(faults):
        angles = np.array(curves.angle_deg, float)
        travel = np.nan_to_num(abs(angles - angles[:, :1])).max(axis=1)
        for k in sorted(np.argsort(-travel)[:MOST_MACHINES].tolist()):
            name = escape(
                network.describe(f"gen.{curves.gen[k]}"), quote=False
            )  # plotly reads tags
            for row, values in enumerate((angles[k], curves.frequency_hz[k]), 1):
                figure.add_scatter(
                    x=np.array(curves.time_s, np.float32),
                    y=np.array(values, float).astype(np.float32),
                    mode="lines",
                    line={"color": colours[k % len(colours)], "width": 1.6},
                    name=name,
                    legendgroup=name,
                    showlegend=row == 1,
                    visible=number == 0,
                    row=row,
                    col=1,
                )
                owner.append(number)

    frames = [_frame(network, outcome) for outcome, _ in faults]
    buttons = [
        {
            "label": escape(f"{outcome.id}: {outcome.outcome}", quote=False),
            "method": "update",
            "args": [{"visible": [k == number for k in owner]}, frames[number]],
        }
        for number, (outcome, _) in enumerate(faults)
    ]
    menu = {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1.01, "yanchor": "bottom"}
    figure.update_layout(
        template="plotly_white", updatemenus=[menu], margin={"t": 110}, **frames[0]
    )
    figure.update_yaxes(title="rotor angle from the centre of inertia, °", row=1, col=1)
    figure.update_yaxes(title="speed, Hz", row=2, col=1)
    figure.update_xaxes(title="seconds from the fault", row=2, col=1)
    write_text(path, figure.to_html(include_plotlyjs=True, config={"displaylogo": False}))


def _frame(network: Network, outcome: FaultOutcome) -> dict[str, object]:
    """The title, and a band over the time that the fault is on."""
    text = escape(f"{network.name}: {outcome.in_words(network.describe)}", quote=False)
    band = {"type": "rect", "x0": 0, "x1": outcome.clearing_s, "yref": "paper", "y0": 0, "y1": 1}
    look = {"fillcolor": "#888", "opacity": 0.15, "line": {"width": 0}}
    return {
        "title": {"text": text, "x": 0.01, "y": 0.97, "font": {"size": 15}},
        "shapes": [band | look],
    }
