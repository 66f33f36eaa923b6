"""Writes a report's files: report.html, results.json and the CSV tables."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.output import plain, write_csv, write_json, writing
from ultradian.offline.report.page import render
from ultradian.offline.report.sections import Report


def results_of(report: Report) -> dict[str, Any]:
    """The content of results.json."""
    groups = {
        group: {section.key: section.results | {"notes": section.notes} for section in own}
        for group, own in report.sections.items()
    }
    results = {
        "format": 1,
        "groups": groups,
        "comparison": report.comparison.results if report.comparison else None,
        "failures": report.failures,
        "faults": [{"part": part, "cause": cause} for part, cause in report.faults],
    }
    return _digits(plain(results))


def _digits(value: Any) -> Any:
    """Ten significant digits, since the last few depend on the processor."""
    if isinstance(value, dict):
        return {key: _digits(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_digits(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def tables_of(report: Report) -> dict[str, pd.DataFrame]:
    """Each CSV file's table, with the rows of all groups."""
    parts = defaultdict(list)
    for name, table in report.comparison.tables.items() if report.comparison else ():
        parts[name].append(table)
    for group, sections in report.sections.items():
        for section in sections:
            for name, table in section.tables.items():
                parts[name].append(table.assign(group=group))
    tables = {}
    for name, own in parts.items():
        table = pd.concat(own, ignore_index=True)
        first = [column for column in ("group", "subject") if column in table]
        tables[name] = table[first + [column for column in table if column not in first]]
    return tables


def write_report(out: Path, report: Report, workers: Workers | None = None) -> None:
    for name, table in tables_of(report).items():
        write_csv(out / f"{name}.csv", table)
    page = render(report, workers)  # before the results, which name any figure that could not be drawn
    write_json(out / "results.json", results_of(report))
    with writing(out / "report.html") as draft:
        draft.write_text(page, encoding="utf-8")
