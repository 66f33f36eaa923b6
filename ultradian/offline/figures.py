"""The look of all figures. Matplotlib's global state is not used, so any process or thread may draw."""

import io
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")  # Okabe and Ito's
SHADES = colormaps["viridis"]
STAGE_COLOURS = {
    "W": "#e69f00",
    "N1": "#9ecae9",
    "N2": "#3f93c9",
    "N3": "#08457e",
    "NREM": "#0072b2",
    "REM": "#cc3377",
    "unscored": "#b9bec6",
}
DARK_PHASE = "#e4e6ec"

_PANEL_WIDTH_IN = 3.1
_STRIP_WIDTH_IN = 9.5
_PHONE_WIDTH_IN = 4.0
_DPI = 160


class _NotebookFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def figure(panels: int, columns: int = 3, height: float = 2.5) -> tuple[Figure, list[Any]]:
    """A grid of panels, each in a cell of its own, so that a page can lay them out anew."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    fig = Figure((_PANEL_WIDTH_IN * columns, height * rows), layout="constrained")
    cells = np.ravel(fig.subfigures(rows, columns, squeeze=False, wspace=0, hspace=0))
    return fig, [_styled(cell.subplots()) for cell in cells[:panels]]


def strips(heights_in: Sequence[float]) -> tuple[Figure, list[Any]]:
    """Wide panels, one above another, with one horizontal axis."""
    fig = _NotebookFigure((_STRIP_WIDTH_IN, sum(heights_in) + 0.5), layout="constrained")
    axes = fig.subplots(len(heights_in), squeeze=False, sharex=True, height_ratios=heights_in)
    return fig, [_styled(ax) for ax in axes.ravel()]


def _styled(ax: Any) -> Any:
    ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize=8)
    return ax


def _finish(fig: Figure) -> None:
    for ax in fig.axes:
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_fontsize(9)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,), numticks=7))
                axis.set_major_formatter(FormatStrFormatter("%g"))
                axis.set_minor_locator(NullLocator())
        if ax.get_legend() is None and ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize=7)
        if legend := ax.get_legend():
            legend.set_frame_on(False)


def as_text(name: object) -> str:
    """A user's name for a subject or channel, which Matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$").lstrip("_")


def _ignoring_drawing_warnings() -> AbstractContextManager[None]:
    """They are of a glyph that the font lacks, or of an empty log axis."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def image(fig: Figure, form: str) -> bytes:
    """The whole figure as a file of the format `png` or `pdf`."""
    _finish(fig)
    buffer = io.BytesIO()
    with _ignoring_drawing_warnings():
        fig.savefig(buffer, format=form, dpi=_DPI)
    return buffer.getvalue()


def png(fig: Figure) -> bytes:
    return image(fig, "png")


def phone_png(fig: Figure) -> bytes:
    """A figure of `strips`, drawn anew at a phone's width. Shrinking the wide one would make its text too small."""
    fig.set_figwidth(_PHONE_WIDTH_IN)
    return png(fig)


def panel_pngs(fig: Figure) -> list[bytes]:
    """One image for each panel of a `figure` that has something in it."""
    _finish(fig)
    fig.set_dpi(_DPI)
    canvas: Any = FigureCanvasAgg(fig)
    with _ignoring_drawing_warnings():
        canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    images = []
    for cell in fig.subfigs:
        if any(np.isfinite(ax.dataLim.get_points()).all() for ax in cell.axes):
            left, bottom, right, top = np.rint(cell.bbox.extents).astype(int).clip(0)
            buffer = io.BytesIO()
            imsave(buffer, np.ascontiguousarray(pixels[::-1][bottom:top, left:right][::-1]), format="png")
            images.append(buffer.getvalue())
    return images
