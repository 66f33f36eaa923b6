"""Tables and figures as HTML. All text that is passed in is escaped here."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import contained
from ultradian.offline.analyses.wording import number, p_value, stage_word
from ultradian.offline.figures import panel_pngs, phone_png, png
from ultradian.offline.output import plain

COMMON_WORDS = {
    "subject": "Subject",
    "recording": "Recording",
    "condition": "Condition",
    "channel": "Channel",
    "stage": "Stage",
    "phase": "Phase",
    "measure": "Measure",
    "n": "n",
    "p": "p",
    "p_fdr": "FDR p",
    "r": "Pearson's r",
    "rho": "Spearman's rho",
    "slope": "Slope",
    "intercept": "Intercept",
    "mean": "Mean",
    "median": "Median",
    "std": "SD",
}

_ROWS_SHOWN = 48
_MOST_COLUMNS_OF_ONE_ROW = 2  # a longer row is easier to read as a list
_COLUMNS_OF_NAMES = ("measure", "factor")  # whose cells name other columns
_P_VALUES = ("p", "p_fdr", "p_shuffle", "p_independent", "p_kruskal")
_PHONE_PX = 640


def paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], title: str = "", kind: str = "") -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    above = f"<h4>{escape(title)}</h4>" if title else ""
    return (
        f'<div class="block">{above}<div class="scroll"><table class="{kind}">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div></div>"
    )


def result_table(section: Section, name: str, is_of_one_recording: bool) -> str:
    """One of a section's results, without the rows and columns that are empty. If all are, there is no table."""
    words = COMMON_WORDS | dict(section.words)
    result = plain(section.results[name])
    rows = [_flat(row) for row in result] if isinstance(result, list) else [_flat(result)]
    is_test = any("p" in row for row in rows) and f"{name}.p" not in words and section.key != "groups"
    rows = [row for row in rows if _has_values(row, is_test)]
    columns = [key for key in dict.fromkeys(key for row in rows for key in row) if any(_is_known(r, key) for r in rows)]
    title = words.get(name, name)
    if is_of_one_recording:
        columns = [column for column in columns if column != "subject"]
        title = title.replace("Each recording", "In numbers")
    if not columns:
        return ""
    headings = {column: words.get(f"{name}.{column}") or words.get(column, column) for column in columns}
    cells = [[_cell(row, column, headings[column], words) for column in columns] for row in rows[:_ROWS_SHOWN]]
    if len(rows) > _ROWS_SHOWN:
        title += f": the first {_ROWS_SHOWN} of {len(rows)} rows, which are all in results.json"
    if len(cells) == 1 and len(columns) > _MOST_COLUMNS_OF_ONE_ROW:
        return table([], zip(headings.values(), cells[0], strict=True), title)
    return table(list(headings.values()), cells, title)


def _flat(row: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        flat |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _is_known(row: Mapping[str, Any], column: str) -> bool:
    return row.get(column) not in (None, "")


def _has_values(row: Mapping[str, Any], is_test: bool) -> bool:
    """Names and counts alone say nothing, and nor does a test that could not be made."""
    if is_test:
        return row.get("p") is not None
    return any(isinstance(value, float) for value in row.values())


def _cell(row: Mapping[str, Any], column: str, heading: str, words: Mapping[str, str]) -> str:
    value = row.get(column)
    if value is None:
        return "–"
    if column in _COLUMNS_OF_NAMES:
        return words.get(value, value)
    if isinstance(value, str):
        return stage_word(value) if column == "stage" else value
    if column in _P_VALUES and "p" in heading.split():  # one fit has a parameter of that name
        return p_value(value)
    if column.startswith("median "):  # of a group, in the unit of the row's measure
        heading = words.get(row["measure"], "")
    if "(%)" in heading:
        return f"{100 * value:.1f}".replace("-", "−")
    return number(value)


def _url(content: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"


def figure_html(caption: str, draw: Callable[[], Figure]) -> str:
    """Panels flow to fit the page, and wide strips have a second form for phones."""
    text = escape(caption)
    fig = draw()
    if fig.subfigs:
        panels = [f'<img src="{_url(panel)}" alt="{text}">' for panel in panel_pngs(fig)]
        if not panels:
            return ""
        columns = 4 if len(panels) == 4 or len(panels) > 6 else 3
        content = f'<div class="panels of{columns}">{"".join(panels)}</div>'
    else:
        wide = f'<img src="{_url(png(fig))}" alt="{text}">'
        narrow = f'<source media="screen and (max-width: {_PHONE_PX}px)" srcset="{_url(phone_png(fig))}">'
        content = f"<picture>{narrow}{wide}</picture>"
    return f"<figure>{content}<figcaption>{text}</figcaption></figure>"


def figure(caption: str, draw: Callable[[], Figure], faults: list[tuple[str, str]]) -> str:
    """A fault is added to `faults`."""
    return finished_figure(caption, partial(figure_html, caption, draw), faults)


def finished_figure(caption: str, finish: Callable[[], str], faults: list[tuple[str, str]]) -> str:
    """The same of a `figure_html` that may have been begun elsewhere."""
    with contained(f'The figure "{caption}"', faults):
        return finish()
    return paragraph(f"A figure could not be drawn: {caption}", "warning")
