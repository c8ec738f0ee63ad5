"""Plots of error against runs, for the benchmarks that repeat a paper's experiment."""

import argparse
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from harness import DOCS
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

Curve = tuple[np.ndarray, np.ndarray]


def plot_curves(panels: Mapping[str, Mapping[str, Curve]], columns: int, xlabel: str, ylabel: str) -> Figure:
    """A panel for each title, with a line for each method; a method has the same colour in all of them."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(10.5, 3 * rows + 1), layout="constrained")
    methods = list(dict.fromkeys(method for curves in panels.values() for method in curves))
    lines = {}
    for axes, (title, curves) in zip(figure.subplots(rows, columns, squeeze=False).flat, panels.items(), strict=False):
        for method, curve in curves.items():
            colour = "black" if method == "defaults" else f"C{methods.index(method)}"
            (lines[method.replace("`", "")],) = axes.semilogy(*curve, color=colour)
        axes.set_title(title)
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.supylabel(ylabel)
    for axes in figure.axes[-columns:]:
        axes.set_xlabel(xlabel)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def save(figure: Figure, name: str, options: argparse.Namespace) -> None:
    """Into docs/images after a full run, and into a temporary folder after a quick one."""
    folder = Path(tempfile.mkdtemp()) if options.quick else DOCS / "images"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"Saved {folder / name}.png")
