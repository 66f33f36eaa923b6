"""Hypnograms in XML."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.files.scoring.hypnogram import StageRow, epochs_from_rows
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text import xml
from ultradian.stream.files.text.dates import parse_clock, parse_moment
from ultradian.stream.stage_names import find_stage, parse_codes
from ultradian.stream.timing.zones import unix_time

_NSRR = parse_codes("0=W,1=N1,2=N2,3=N3,4=N3,5=REM,6=unscored,9=unscored")
# The NSRR's first files use the terms of the Sleep Domain Ontology.
_ONTOLOGY_STAGE = re.compile(r"SDO:(?:(Wake)State|NonRapidEyeMovementSleep-(N\d)|(RapidEyeMovement)Sleep)")
_MOST_RATERS = 100
_LONGEST_FIELD = 100


def read_nsrr(path: Path, options: ReadOptions) -> FileSignal:
    """The National Sleep Research Resource's scored events, or the Compumedics list of stages that they come from."""
    _, stated = next(xml.records(path, ("EpochLength",)), ("", {}))
    epoch_s = float(stated.get("") or options.epoch_s or 30.0)

    def rows() -> Iterator[StageRow]:
        for number, (name, fields) in enumerate(xml.records(path, ("ScoredEvent", "SleepStage")), 1):
            place = f"element {number}"
            if name == "SleepStage":
                yield StageRow(place, None, epoch_s, fields.get("", ""))
            elif (label := _nsrr_label(fields, options)) is not None:
                yield StageRow(place, float(fields["Start"]), float(fields["Duration"]), label)

    if next(rows(), None) is None:
        root = next(xml.texts(path))[0][0]
        raise InputError(
            f"{path}: there are no stages in this XML ({quoted(root)}) as the NSRR, Compumedics or Wonambi write them. "
            "Export the stages as EDF+ annotations, or as a table of onset, duration and stage."
        )
    packets = epochs_from_rows(path, rows, options, {**_NSRR, **options.stage_codes})
    return FileSignal("NSRR XML", "stage", None, packets, clock_s=_nsrr_clock_s(path))


def _nsrr_label(event: dict[str, str], options: ReadOptions) -> str | None:
    """None unless the event is a stage. Of `REM sleep|5`, the name counts, unless the user has explained the code."""
    concept = event.get("EventConcept", "")
    if ontology := _ONTOLOGY_STAGE.fullmatch(concept):
        return ontology[1] or ontology[2] or ontology[3]
    if not event.get("EventType", "").lower().startswith("stages"):
        return None
    name, _, code = (part.strip() for part in concept.rpartition("|"))
    return name if find_stage(name) and code not in options.stage_codes else code


def _nsrr_clock_s(path: Path) -> float | None:
    """The first event has the start of the recording. Its date is always a placeholder."""
    _, fields = next(xml.records(path, ("ScoredEvent",)), ("", {}))
    clock = re.search(r"(\d\d)[.:]([0-5]\d)[.:]([0-5]\d)$", fields.get("ClockTime", ""))
    return parse_clock(":".join(clock.groups())) or None if clock else None


def _rater(path: Path, options: ReadOptions) -> int:
    """Which of the file's raters is meant, from 1."""
    raters: list[str] = []
    for names, text in xml.texts(path):
        if names[-2:] == ("rater", "@name") and len(raters) < _MOST_RATERS:
            raters.append(text or "")
    said = options.stage_column
    if said in raters:
        return raters.index(said) + 1
    if said is None and len(raters) <= 1:
        return 1
    cause = f"it has no rater {quoted(said)}" if said else "it holds the stages of several raters"
    raise InputError(f"{path}: {cause}. Choose one of {listed(raters)} with --stage-column.")


def read_wonambi(path: Path, options: ReadOptions) -> FileSignal:
    wanted = _rater(path, options)

    def rows() -> Iterator[StageRow]:
        rater = 1
        fields: dict[str, str] = {}
        for names, text in xml.texts(path):
            if text is None and names[-1] == "rater":
                rater += 1
            elif rater != wanted:
                continue
            elif text and names[-3:-1] == ("stages", "epoch") and names[-1] in ("epoch_start", "epoch_end", "stage"):
                fields[names[-1]] = (fields.get(names[-1], "") + text)[:_LONGEST_FIELD]
            elif text is None and names[-2:] == ("stages", "epoch"):
                onset_s = float(fields["epoch_start"])
                duration_s = float(fields["epoch_end"]) - onset_s
                yield StageRow(f"the epoch at {onset_s:g} s", onset_s, duration_s, fields.get("stage", "").strip())
                fields = {}

    content = FileSignal("Wonambi XML", "stage", None, epochs_from_rows(path, rows, options, options.stage_codes))
    _, dataset = next(xml.records(path, ("dataset",)), ("", {}))
    if not dataset.get("start_time"):
        return content
    return replace(content, start=unix_time(parse_moment(dataset["start_time"], "dmy"), options.zone))
