"""Runs the analyses on each group, and writes report.html, results.json and the CSV tables."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ultradian.offline.analyses import bursts, fractal, groups, lids, rem
from ultradian.offline.analyses.overview import draw_overview
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.figures import data_url
from ultradian.offline.output import plain, write_csv, write_json, writing
from ultradian.stream.timing.zones import find_zone, local_time

log = logging.getLogger(__name__)

_ROWS_SHOWN = 40
_OVERVIEWS = 3
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1120px; margin: 2em auto; padding: 0 1em;
  color: #1a2230; background: #fff; }
h2 { margin-top: 2em; border-bottom: 2px solid #d9dee6; } h3 { font-size: 1em; margin-bottom: .3em; }
img { max-width: 100%; } figure { margin: 1.5em 0; } figcaption, .note { color: #566274; }
.table { overflow-x: auto; } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 10px; text-align: right; border-bottom: 1px solid #e6e9ef; }
td:first-child, th:first-child { text-align: left; }
"""


def _recordings(summaries: Sequence[Summary]) -> Section:
    section = Section("recordings", "Recordings")
    rows = (
        {
            "subject": x.subject,
            "condition": x.condition or None,
            "species": x.settings.species,
            "start": local_time(x.start, find_zone(x.settings.timezone)).isoformat(),
            "eeg": bool(x.ratios),
            "stages": x.stage_source,
            "activity": bool(x.bins),
        }
        for x in summaries
    )
    section.show("recordings", pd.DataFrame(rows))
    section.notes += [f"{x.subject}: {warning}" for x in summaries for warning in x.warnings]
    section.figures += [(f"{x.subject} {x.condition}", partial(draw_overview, x)) for x in summaries[:_OVERVIEWS]]
    return section


def analyse(summaries: Sequence[Summary]) -> dict[str, list[Section]]:
    """By group. Species are never pooled."""
    by_group = defaultdict(list)
    mixed = len({x.settings.species for x in summaries}) > 1
    for x in summaries:
        by_group[(x.group or "all") + (f" ({x.settings.species})" if mixed else "")].append(x)
    result = {}
    for group, own in by_group.items():
        log.info(
            "Analysing %s.",
            f"the group {group!r}" if len(by_group) > 1 else "the recordings" if len(own) > 1 else "the recording",
        )
        result[group] = [
            _recordings(own),
            *(section for part in (bursts, fractal, lids, rem) if (section := part.analyse(own))),
        ]
    return result


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "–" if value is None else escape(str(value))


def _html_table(rows: list[dict[str, Any]]) -> str:
    head = "".join(f"<th>{escape(str(name))}</th>" for name in rows[0])
    body = "".join(
        f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row.values())}</tr>" for row in plain(rows[:_ROWS_SHOWN])
    )
    more = f'<p class="note">The CSV file has all {len(rows)} rows.</p>' if len(rows) > _ROWS_SHOWN else ""
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>{more}'


def _html_section(section: Section, group: str) -> Iterator[str]:
    yield f"<h2>{escape(section.title)}{escape(f': {group}') if group else ''}</h2>"
    yield from (f'<p class="note">{escape(note)}</p>' for note in section.notes)
    for caption, draw in section.figures:
        yield (
            f'<figure><img src="{data_url(draw())}" alt="{escape(caption)}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    for name, result in section.results.items():
        rows = result if name in section.shown else pd.json_normalize(result).to_dict("records")
        yield f"<h3>{escape(name.replace('_', ' ').capitalize())}</h3>{_html_table(rows)}"


def _digits(value: Any) -> Any:
    """Ten significant digits, since the last few depend on the processor."""
    if isinstance(value, dict):
        return {key: _digits(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_digits(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def write_report(out: Path, by_group: Mapping[str, Sequence[Section]], failures: Sequence[Mapping[str, Any]]) -> None:
    comparison = [groups.compare(by_group)] if len(by_group) > 1 else []
    results = {
        "format": 1,
        "groups": {group: {s.key: s.results | {"notes": s.notes} for s in own} for group, own in by_group.items()},
        "comparison": comparison[0].results if comparison else None,
        "failures": failures,
    }
    write_json(out / "results.json", _digits(plain(results)))
    sections = [("", section) for section in comparison] + [
        (group, section) for group, own in by_group.items() for section in own
    ]
    tables = defaultdict(list)
    for group, section in sections:
        for name, table in section.tables.items():
            labelled = table.assign(group=group) if group else table
            first = [column for column in ("group", "subject") if column in labelled]
            tables[name].append(labelled[first + [column for column in labelled if column not in first]])
    for name, parts in tables.items():
        write_csv(out / f"{name}.csv", pd.concat(parts))
    log.info("Drawing %d figures.", sum(len(section.figures) for _, section in sections))
    failed = [f"<h2>Left out</h2>{_html_table([dict(row) for row in failures])}"] if failures else []
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<link rel="icon" href="data:,"><title>Ultradian report</title><style>{_STYLE}</style><h1>Sleep report</h1>',
        f'<p class="note">Ultradian {version("ultradian")}, with each paper\'s own offline method. '
        "A research tool, not a medical device.</p>",
        *failed,
        *(part for group, section in sections for part in _html_section(section, group if comparison else "")),
    ]
    with writing(out / "report.html") as draft:
        draft.write_text("\n".join(page) + "</html>\n", encoding="utf-8")
