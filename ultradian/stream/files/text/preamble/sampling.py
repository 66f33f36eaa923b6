"""The sample rate and the length of an epoch that the lines above a table state."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from ultradian.errors import quoted
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.dates import parse_elapsed
from ultradian.stream.files.text.preamble.statements import BEFORE_VALUE, VERBOSE_ANY_CASE, bare, cells_of, statements
from ultradian.stream.files.text.table import SECONDS_IN, Table
from ultradian.stream.labels import signals_in

log = logging.getLogger(__name__)

_NUMBER = r"\d{1,9} (?: [.,]\d+ | [ ]\d{3}\b )? (?: e [+-]? \d\d? )?"  # `250`, `250,5`, `1 000`, `2.5e+02`
_ONLY_A_NUMBER = re.compile(_NUMBER, re.VERBOSE)
_RATE_KEY = r"""
    sampl(?:e|ing) [ _]? (?: rate | freq[a-z]* ) (?:_hz)?
    | sampling | srate | sfreq | fs
    | abtast (?: rate | frequenz )
    | (?<= ^\[ ) rate  # Neuroscan's [Rate]
"""
_INTERVAL_KEY = r"sampl(?:e|ing) [ _]? (?: interval | period )"
# `Sample rate: 250`, `fs = 0.25 kHz`, `Sampling rate: 2 kS/s`, `SamplingInterval[ms]= 4`
_RATE = re.compile(
    rf"""
    (?<![a-z]) (?: {_RATE_KEY} | (?P<interval> {_INTERVAL_KEY} ) )
    (?: {BEFORE_VALUE} | [ ] (?= [\d. ]+ k?hz ) )  # a space will do before a number of hertz
    (?:eeg_)?                                      # Emotiv's sampling rate:eeg_256;mot_32
    (?P<number> {_NUMBER} ) [ ]* (?P<unit> (?P<per_second> k? (?: sa?/s | sps ) ) | [a-zµ]* )
    """,
    VERBOSE_ANY_CASE,
)
_RATE_WITHOUT_KEY = re.compile(
    rf"""
    (?: ^ \W* rate [:=] \s* | sampled[ ]at[ ] ) (?P<hz> {_NUMBER} ) [ ]? hz  # Rate: 250 Hz, sampled at 250 Hz
    | ^ (?P<ms> {_NUMBER} ) [ ] msec/sample                                  # AcqKnowledge's 4 msec/sample
    """,
    VERBOSE_ANY_CASE,
)
_HERTZ_IN = {"hz": 1.0, "khz": 1000.0}
# `1,000`, `1,024` or `2,048`. The comma groups thousands, since no device has 1.024 Hz.
_GROUPED_RATE = re.compile(r"[1-9]\d? ,000 | [1-9]\d? ,024 | [1-9] ,048", re.VERBOSE)
_BEFORE_EXPORT = re.compile(r"orig|hardware", re.IGNORECASE)  # `Original sampling rate: 1000`

# `Epoch length (s): 20`, `epoch_sec=20`, `Epoch: 00:00:20`, and DOMINO's `Rate: 30 s`
_EPOCH = re.compile(
    r"""
    (?: ^ \W* (?: epoch | rate ) | \b epoch [ _]? (?: length | duration | size | len | period | time ) )
    (?: [ _(\[]+ (?P<note> [a-z:]+ ) [)\]]? )?
    \W+ (?P<value> \d\d?:\d\d:\d\d | \d+ (?: [.,]\d+ )? )
    [ ,;\t"\[]* (?P<unit> [a-z]* )
    [\s,;"\].}]* $
    """,
    VERBOSE_ANY_CASE,
)
# `scored in 20-second epochs`
_EPOCH_IN_PROSE = re.compile(
    r"\b (?P<value> \d+ (?: \.\d+ )? ) [ -]? (?P<unit> s[a-z]* ) [ -] epochs? \b", VERBOSE_ANY_CASE
)
_ABOUT_AN_EPOCH = re.compile(
    r"""
    (?: (?: ep[oó]\w+ | page | window ) \W* (?: len | län | dur | dau | size )  # Epochenlänge: 20 Sek
      | (?: length | dur\w+ ) [ ] \w+ [ ] \W* \w* \W* [eé]po                    # Durée de l'époque: 20 s
    ) .* \d
    """,
    VERBOSE_ANY_CASE,
)
_EPOCH_RANGE_S = (1, 600)
_LONGEST_BARE_EPOCH_S = 60  # a larger number with no unit may count the epochs


def _number(text: str, has_unit: bool) -> float:
    """Without a unit after it, a comma may end the cell."""
    return float((text if has_unit else text.partition(",")[0]).replace(" ", "").replace(",", "."))


def _rates_in(line: str, width: int) -> tuple[str, list[float]]:
    """The words before the statement's key, and its rate. It may give one for each of `width` columns."""
    if plain := _RATE_WITHOUT_KEY.search(line):
        number = _number(plain["hz"] or plain["ms"], has_unit=True)
        if not number:
            return "", []
        return line[: plain.start()], [number if plain["hz"] else 1 / SECONDS_IN["ms"] / number]
    match = _RATE.search(line)
    if match is None:
        return "", []
    owner = line[: match.start()]
    unit = (match["unit"] or match["note"] or "").lower().replace("µ", "u")
    if match["per_second"]:  # the S of `250 S/s` is samples, and not seconds
        unit = "khz" if unit.startswith("k") else "hz"
    text = match["number"]
    if unit != "khz" and _GROUPED_RATE.fullmatch(text):
        text = text.replace(",", "")
    number = _number(text, bool(match["unit"]))
    if unit in SECONDS_IN or match["interval"]:
        return owner, [1 / SECONDS_IN[unit] / number] if number and unit in SECONDS_IN else []
    each = cells_of(line[match.start("number") :])
    if len(each) == width and text == match["number"] and all(map(_ONLY_A_NUMBER.fullmatch, each)):
        return owner, [_number(cell, has_unit=False) * _HERTZ_IN.get(unit, 1.0) for cell in each]
    return owner, [number * _HERTZ_IN.get(unit, 1.0)]


def stated_rates_hz(table: Table, signal: str) -> list[float]:
    """Those that may be the signal's. The rate of another sensor, or from before an export, is left out."""
    own: list[float] = []
    unowned: list[float] = []
    for line in statements(table.preamble).splitlines():
        owner, rates = _rates_in(line, len(table.headings))
        signals = signals_in(owner)
        if signal in signals:
            own += rates
        elif not signals and not _BEFORE_EXPORT.search(owner):
            unowned += rates
    return [rate for rate in dict.fromkeys(own or unowned) if rate]


def stated_rate_hz(table: Table, signal: str) -> float:
    """0 unless just one is stated."""
    rates = stated_rates_hz(table, signal)
    return rates[0] if len(rates) == 1 else 0.0


def _epoch_s(match: re.Match[str]) -> float | None:
    value = match["value"]
    unit = match["unit"] or match.groupdict().get("note")
    if ":" in value:
        return parse_elapsed(value)
    number = _number(value, has_unit=True)
    if unit:
        return number * SECONDS_IN.get(unit.lower(), 0.0)
    return number if number <= _LONGEST_BARE_EPOCH_S else None


def with_stated_epoch(preamble: str, options: ReadOptions) -> ReadOptions:
    """A line such as `Epoch length: 20 s` counts as --epoch does."""
    shortest_s, longest_s = _EPOCH_RANGE_S
    lines = statements(preamble).splitlines()
    stated = (_epoch_s(match) for form in (_EPOCH, _EPOCH_IN_PROSE) for match in map(form.search, lines) if match)
    epoch_s = next((own for own in stated if own and shortest_s <= own <= longest_s), None)
    return replace(options, epoch_s=options.epoch_s or epoch_s)


def warn_of_unused_epoch(path: Path, preamble: str, options: ReadOptions) -> None:
    """For a file with no times, whose epochs are about to get the species' length."""
    for line in statements(preamble).splitlines() if options.epoch_s is None else ():
        if _ABOUT_AN_EPOCH.search(line):
            log.warning(
                "%s: %s was not understood, so each epoch is taken for %g s. --epoch sets another length.",
                *(path, quoted(bare(line)), options.default_epoch_s),
            )
            return
