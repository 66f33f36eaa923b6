"""report.html: the morning report or the cohort at a glance, and then each analysis. It needs no other file."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.metadata import version
from importlib.resources import files

from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.sleep.section import describe_recordings
from ultradian.offline.analyses.summary import Summary, contained, names_of
from ultradian.offline.analyses.wording import counted, duration
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.report import markup, timelines
from ultradian.offline.report.morning import morning_page
from ultradian.offline.report.sections import ANALYSES, Report
from ultradian.offline.report.text import highlights, scored_by
from ultradian.progress import tracked

log = logging.getLogger(__name__)

MOST_OWN_PAGES = 8

_MEASURES_CAPTION = "Each measure over the recording."

Part = tuple[str, Callable[[], Iterator[str]]]  # a title, and what makes its HTML
Drawing = tuple[str, Callable[[], str]]  # a caption, and what finishes its figure's HTML


def render(report: Report, workers: Workers | None = None) -> str:
    """Any part that cannot be made is added to the report's faults, and named at the top."""
    log.info("Drawing the figures.")
    first, *rest = _parts(report, workers or Workers(1))
    bodies = []
    for number, (title, make) in enumerate(tracked([first, *rest], "Figures")):
        html = markup.paragraph(f"{title}: this part could not be made.", "warning")
        with contained(f'The part "{title}"', report.faults):
            html = "\n".join(make())
        bodies.append(f'<section id="part-{number}">{html}</section>')
    links = "".join(f'<a href="#part-{number}">{escape(title)}</a>' for number, (title, _) in enumerate(rest, 1))
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<link rel="icon" href="data:,"><title>Sleep report: {escape(first[0])}</title><style>{style}</style>',
        f"<header><h1>Sleep report</h1>Ultradian {version('ultradian')}. ",
        "A research tool, not a medical device.</header>",
        *_omissions(report),
        bodies[0],
        f"<nav>{links}</nav>" if links else "",
        *bodies[1:],
    ]
    return "\n".join(page) + "</html>\n"


def _parts(report: Report, workers: Workers) -> Iterator[Part]:
    recordings = report.recordings
    names = names_of(recordings)
    if len(recordings) == 1:
        (summary,) = recordings
        is_unnamed = summary.subject == "subject" and summary.logbook.files
        name = summary.logbook.files[0] if is_unnamed else names[0]
        yield name, partial(morning_page, summary, name, report.faults)
        if timelines.measure_plots(summary):
            yield "Over time", partial(_over_time, summary, report.faults)
    elif recordings:
        yield counted(len(recordings), "recording"), partial(_cohort, report)
    if report.comparison:
        yield (
            report.comparison.title,
            _begin_analysis(report, report.comparison.title, {"": report.comparison}, "", workers),
        )
    for analysis in ANALYSES:
        found = {group: one for group, own in report.sections.items() for one in own if one.title == analysis.title}
        lacking = [group for group, own in report.summaries.items() if not any(map(analysis.can_use, own))]
        remark = f"Left out of this section, for lack of {analysis.needs}: all of {', '.join(lacking)}."
        says_more = len(recordings) > 1 or any(one.key != "sleep" or one.figures for one in found.values())
        if found and says_more:
            yield analysis.title, _begin_analysis(report, analysis.title, found, remark if lacking else "", workers)
    if 1 < len(recordings) <= MOST_OWN_PAGES:
        for name, summary in zip(names, recordings, strict=True):
            yield name, partial(_own_page, summary, name, report.faults)


def _omissions(report: Report) -> Iterator[str]:
    for failure in report.failures:
        line = f" (line {failure['line']})" if failure.get("line") else ""
        yield markup.paragraph(f"Left out: {failure['subject']}{line}. {failure['cause']}", "warning")
    for part, cause in report.faults:
        yield markup.paragraph(f"{part} is left out, because of a fault in Ultradian ({cause}).", "warning")


def _over_time(summary: Summary, faults: list[tuple[str, str]]) -> Iterator[str]:
    yield "<h2>Over time</h2>"
    yield markup.paragraph(highlights(summary), "finding")
    yield markup.figure(_MEASURES_CAPTION, partial(timelines.draw_measures, summary), faults)


def _own_page(summary: Summary, name: str, faults: list[tuple[str, str]]) -> Iterator[str]:
    yield '<div class="own-page">'
    yield from morning_page(summary, name, faults)
    if summary.ratios and timelines.measure_plots(summary):
        yield markup.figure(_MEASURES_CAPTION, partial(timelines.draw_measures, summary), faults)
    yield "</div>"


def _group_row(group: str, own: Sequence[Summary]) -> list[str]:
    return [
        group,
        str(len({summary.subject for summary in own})),
        str(len(own)),
        *(str(sum(bool(getattr(summary, part)) for summary in own)) for part in ("stages", "ratios", "bins")),
        duration(sum(sum(summary.durations_s) for summary in own) / 60),
    ]


def _cohort(report: Report) -> Iterator[str]:
    recordings = report.recordings
    named = dict(zip(names_of(recordings), recordings, strict=True))
    yield f"<h2>{counted(len(recordings), 'recording')}</h2>"
    simulated = [name for name, summary in named.items() if summary.logbook.simulated]
    if simulated:
        yield markup.paragraph(f"Simulated, and from no real subject: {', '.join(simulated)}.", "warning")
    with_stages = [summary for summary in recordings if summary.stages]
    is_one_species = len({summary.settings.species for summary in with_stages}) == 1
    findings = [describe_recordings(with_stages)] if is_one_species else []
    findings += [report.comparison.finding] if report.comparison else []
    yield markup.paragraph(" ".join(findings), "finding")
    source_s: Counter[str] = Counter()
    for summary in recordings:
        source_s.update(summary.source_s)
    staged = {group: [summary for summary in own if summary.stages] for group, own in report.summaries.items()}
    staged = {group: own for group, own in staged.items() if own}
    if staged:
        yield markup.paragraph(scored_by(dict(source_s)), "warning" if "model" in source_s else "note")
        unstaged = [name for name, summary in named.items() if not summary.stages]
        caption = "The hypnograms, one to a row."
        caption += f" Not drawn, for lack of stages: {', '.join(unstaged)}." if unstaged else ""
        yield markup.figure(caption, partial(timelines.draw_stack, staged), report.faults)
    headings = ["Group", "Subjects", "Recordings", "With stages", "With EEG", "With activity", "Staged time"]
    yield markup.table(headings, (_group_row(group, own) for group, own in report.summaries.items()))
    if len(recordings) > MOST_OWN_PAGES:
        yield markup.paragraph(
            f"With over {MOST_OWN_PAGES} recordings, none has a page of its own. Analyse one alone for its morning "
            "report. The CSV tables list them all."
        )
        for name, summary in named.items():
            yield from (markup.paragraph(f"{name}: {remark}", "warning") for remark in summary.logbook.remarks)


def _begin_analysis(
    report: Report, title: str, by_group: dict[str, Section], remark: str, workers: Workers
) -> Callable[[], Iterator[str]]:
    """Any processes that `workers` have kept draw its figures meanwhile."""
    drawn_for_all_groups = [caption for caption, _ in report.comparison.figures] if report.comparison else []
    figures = {
        group: [
            (caption, workers.begin(partial(markup.figure_html, caption, draw)))
            for caption, draw in section.figures
            if section is report.comparison or caption not in drawn_for_all_groups
        ]
        for group, section in by_group.items()
    }
    return partial(_analysis, report, title, by_group, remark, figures)


def _analysis(
    report: Report, title: str, by_group: dict[str, Section], remark: str, figures: dict[str, list[Drawing]]
) -> Iterator[str]:
    yield f"<h2>{escape(title)}</h2>"
    for group, section in by_group.items():
        if group and len(report.summaries) > 1:
            yield f"<h3>{escape(group)}</h3>"
        yield markup.paragraph(section.finding, "finding")
        yield from map(markup.paragraph, section.notes)
        for caption, finish in figures[group]:
            yield markup.finished_figure(caption, finish, report.faults)
        shown = [name for name in section.results if name not in section.off_page]
        tables = (markup.result_table(section, name, len(report.recordings) == 1) for name in shown)
        yield f'<div class="side-by-side">{"".join(tables)}</div>'
    if remark:
        yield markup.paragraph(remark)
