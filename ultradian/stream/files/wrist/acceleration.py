"""Raw acceleration from any file: its unit, the zeros of an idle device, and tables of it."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.codec import Array
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.stamped import row_batches, settle_unit_of_time, stamped_packets, table_rate
from ultradian.stream.files.text.dates import parse_moment
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.files.text.mixed import refuse_interleaved
from ultradian.stream.files.text.numbers import is_number
from ultradian.stream.files.text.preamble.sampling import stated_rate_hz
from ultradian.stream.files.text.preamble.units import stated_units
from ultradian.stream.files.text.start import CLOCK, DATE, find_start
from ultradian.stream.files.text.table import Table, find_bare_table
from ultradian.stream.files.text.times import TimeColumn, find_time_by_content, find_time_column
from ultradian.stream.packets import MAX_RATE_HZ, Layout, Samples
from ultradian.stream.timing.zones import unix_time
from ultradian.stream.units import UNIT_CHOICES, unit_factor, unit_from_gravity

log = logging.getLogger(__name__)

AXES = ("x", "y", "z")
_GRAVITY_WINDOW_S = 2.0  # movement averages out over this long, and gravity does not
_LOOK_SAMPLES = 2000
_MOST_IN_G = 1.5  # without gravity. Ordinary movement is far more than this in m/s2 or mg
_MOST_RATE_ERROR = 0.05  # of a wrist device's clock
_EMPATICA_STEPS_PER_G = 64
_EMPATICA_SEPARATOR = re.compile("[,;\t]")  # a spreadsheet may have changed it
_OMGUI_WIDTHS = (4, 7)  # a time and three axes, and then the gyroscope's of an AX6
_GENEACTIV_RAW_COLUMNS = 7


def axes_layout(rate_hz: float, unit: str = "g") -> Layout:
    return Layout(rate_hz, AXES, (unit,) * len(AXES))


def value_batches(table: Table, axes: list[int]) -> Iterator[Array]:
    for batch in row_batches(table):
        try:
            values = [[float(cells[i]) for i in axes] for _, cells in batch] if table.plain_numbers else None
        except ValueError:
            values = None  # the careful way reads it, or names the line
        yield np.array(values or [[table.number(line, cells[i]) for i in axes] for line, cells in batch])


def shown_unit(batches: Iterable[Array], rate_hz: float) -> str | None:
    """The unit that gravity shows in the first samples that are not zeros."""
    awake = np.empty((0, len(AXES)))
    for values in batches:
        awake = np.concatenate((awake, values[values.any(axis=1) & np.isfinite(values).all(axis=1)]))
        if len(awake) >= _LOOK_SAMPLES:
            break
    if not len(awake):
        return None
    windows = np.array_split(awake, max(1, int(len(awake) / max(1.0, _GRAVITY_WINDOW_S * rate_hz))))
    with np.errstate(over="ignore", invalid="ignore"):
        return unit_from_gravity(np.array([window.mean(axis=0) for window in windows]).T)


def without_idle_zeros(path: Path, packets: Callable[[], Iterator[Samples]]) -> Callable[[], Iterator[Samples]]:
    """A sensor that feels gravity never reads 0 on all axes. The last reading holds, so the step is not movement."""
    has_warned = False

    def held() -> Iterator[Samples]:
        nonlocal has_warned
        last = None
        for packet in packets():
            is_reading = packet.values.any(axis=1)
            if not is_reading.all():
                if not has_warned:
                    log.warning(
                        "%s: it has zeros on all axes, as from an idle device. They count as no movement.", path
                    )
                has_warned = True
                if last is None and is_reading.any():
                    last = packet.values[is_reading][0]
                known = np.vstack((np.full(len(AXES), np.nan) if last is None else last, packet.values))
                latest = np.maximum.accumulate(np.where(is_reading, np.arange(1, len(known)), 0))
                packet = replace(packet, values=known[latest])
            last = packet.values[-1] if np.isfinite(packet.values[-1]).all() else None
            yield packet

    return held


def even_packets(batches: Iterable[Array], layout: Layout) -> Iterator[Samples]:
    done = 0
    for values in batches:
        yield Samples("accel", done / layout.rate_hz, layout, values)
        done += len(values)


def _settle_unit(table: Table, axes: list[int], shown: str | None, options: ReadOptions) -> tuple[str, str]:
    """The unit, and how it is known."""
    own = table.columns[axes[0]].unit
    declared = own if unit_factor("accel", own) else stated_units(table, "accel", axes)[0] or ""
    if options.accel_unit:
        if shown and unit_factor("accel", shown) != unit_factor("accel", options.accel_unit):
            log.warning("%s: it is read in %s, as told, but gravity shows %s.", table.path, options.accel_unit, shown)
        return options.accel_unit, "as given"
    if unit_factor("accel", declared):
        if shown and unit_factor("accel", shown) != unit_factor("accel", declared):
            raise InputError(
                f"{table.path}: it states the unit {quoted(declared)}, but gravity shows {shown}. "
                "Say which is right with --accel-unit."
            )
        return declared, "by its heading" if own == declared else "by the lines above the table"
    if shown:
        return shown, "by gravity"
    if any((np.abs(values) > _MOST_IN_G).any() for values in value_batches(table, axes)):
        raise InputError(
            f"{table.path}: no unit is given, and gravity does not show one. Give --accel-unit with "
            f"{UNIT_CHOICES['accel']}. Convert a sensor's own steps to one of these first."
        )
    log.warning(
        "%s: no unit is given and gravity does not show one. Reading it as g; --accel-unit sets another.", table.path
    )
    return "g", "as a guess from its small values"


def _rate(table: Table, times: TimeColumn | None) -> tuple[float, float]:
    """That of the stamps, or else the stated one. With it, the usual step between stamps."""
    stated_hz = stated_rate_hz(table, "accel")
    if times is None:
        if not 1 <= stated_hz <= MAX_RATE_HZ:
            raise InputError(f"{table.path}: acceleration needs a time column. Add one named t, in seconds.")
        return stated_hz, 0.0
    if stated_hz:
        settle_unit_of_time(table, times, stated_hz)
    rate_hz, step_s = table_rate(table, times)
    if stated_hz and abs(rate_hz / stated_hz - 1) > _MOST_RATE_ERROR:
        log.warning("%s: it states %g Hz, but its stamps show %g Hz, which is used.", table.path, stated_hz, rate_hz)
    return rate_hz, step_s


def from_axes(table: Table, name: str, options: ReadOptions, axes: list[int]) -> FileSignal:
    refuse_interleaved(table)
    for axis in axes:
        if not any(cells[axis].strip() for _, cells in table.sample):
            raise InputError(
                f"{table.path}: the column {quoted(table.headings[axis].strip())} is empty. "
                "Check that each heading stands over its own column."
            )
    times = find_time_column(table, options) or find_time_by_content(table, options, may_be_elapsed=0 not in axes)
    rate_hz, step_s = _rate(table, times)
    shown = shown_unit(value_batches(table, axes), rate_hz)
    unit, reason = _settle_unit(table, axes, shown, options)
    layout = axes_layout(rate_hz, unit)

    def packets() -> Iterator[Samples]:
        if times:
            return stamped_packets("accel", table, times, axes, layout, step_s)
        return even_packets(value_batches(table, axes), layout)

    start = find_start(table, times, options, times.reader()(*table.sample[0]) if times else 0.0)
    notes = [("Column", f"Axes from {listed(table.headings[i].strip() for i in axes)}, in {unit} {reason}")]
    if times:
        notes.append(("Column", f"Times from {quoted(table.headings[times.column].strip())}"))
    held = without_idle_zeros(table.path, packets) if shown else packets
    return FileSignal(
        name, "accel", start.unix, held, layout, start.clock_s, notes=tuple(notes), preamble=table.preamble
    )


def read_bare_axes(path: Path, options: ReadOptions) -> FileSignal | None:
    """A time and three axes with no headings, as from Axivity's OMGUI. The flag or gravity tells what they are."""
    table = find_bare_table(path, takes_headings=True)
    if table is None or any(table.headings) or len(table.headings) <= len(AXES):
        return None
    cells = table.sample[0][1]
    is_dated = re.match(rf"\s*{DATE}[ T]+{CLOCK}", cells[0])
    is_stamped = is_dated or re.match(r"\s*\d{10}", cells[0])
    is_wanted = options.wanted == "accel" and (is_stamped or len(cells) == 1 + len(AXES))
    if not all(map(is_number, cells[1:4])) or not (is_dated or is_wanted):
        return None
    first = np.array(
        [[table.number(line, cell) for cell in row[1:4]] for line, row in table.sample[:-1] or table.sample]
    )
    is_like_an_export = is_wanted and is_stamped and len(cells) in _OMGUI_WIDTHS
    if not (options.accel_unit or is_like_an_export or shown_unit([first], rate_hz=1.0)):
        return None
    table.rename(["time", *AXES, *[""] * (len(cells) - 4)])
    return from_axes(table, "table of acceleration", options, [1, 2, 3])


def read_geneactiv_csv(table: Table, name: str, options: ReadOptions) -> FileSignal:
    if sum(bool(cell.strip()) for cell in table.sample[0][1]) > _GENEACTIV_RAW_COLUMNS:
        raise InputError(
            f"{table.path}: this GENEActiv export has only means of epochs, which give no counts. Give the .bin file."
        )
    return from_axes(table, name, options, [1, 2, 3])


def is_empatica(lines: list[str]) -> bool:
    """Each axis has its start in the first row, and its rate in the second."""
    split = (_EMPATICA_SEPARATOR.split(line) for line in lines[:2])
    rows = [{cell.strip() for cell in cells} for cells in split if len(cells) == len(AXES)]
    if len(rows) < 2 or len(rows[0]) > 1 or len(rows[1]) > 1:
        return False
    return bool(
        re.match(rf"\d{{10}}\b|{DATE} {CLOCK}", rows[0].pop()) and re.fullmatch(r"[1-9]\d*\.?0*", rows[1].pop())
    )


def read_empatica(path: Path, _options: ReadOptions) -> FileSignal:
    """The E4's ACC.csv. Its start is in UTC."""
    lines = list(islice(read_lines(path), 2))
    first, second = (_EMPATICA_SEPARATOR.split(line)[0].strip() for line in lines)
    start = float(first) if is_number(first) else unix_time(parse_moment(first, "dmy"), UTC)
    layout = axes_layout(float(second))
    table = Table(path, _EMPATICA_SEPARATOR.findall(lines[0])[0], 2, list(AXES))

    def packets() -> Iterator[Samples]:
        return even_packets((values / _EMPATICA_STEPS_PER_G for values in value_batches(table, [0, 1, 2])), layout)

    return FileSignal("Empatica E4", "accel", start, without_idle_zeros(path, packets), layout)
