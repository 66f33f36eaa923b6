"""Wrist devices' raw files and exports: their start, rate, unit and samples."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.stream.files.test_damage import fuzz_file
from tests.stream.files.wrist_writers import BEGINS, START, STEPS_PER_G, axivity, geneactiv, gt3x, motion
from ultradian import InputError
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.units import STANDARD_GRAVITY, unit_factor

STEPS = motion(600)
IN_G = STEPS / STEPS_PER_G
SWING_G = IN_G - IN_G.mean(axis=0)
COUNTS = [0, 30, 400, 0, 120] * 2


def at(seconds):
    return BEGINS + timedelta(seconds=seconds)


def table(head, values=IN_G, stamp=lambda t: f"{START + t:.4f},", skipped=(), tail=""):
    rows = (
        stamp(i / 30) + ",".join(map(repr, row)) + tail for i, row in enumerate(values.tolist()) if i not in skipped
    )
    return head + "\n".join(rows) + "\n"


def actilife(date_format="M/d/yyyy", day="3/14/2024", epoch="00:00:00"):
    return (
        f"------------ Data File Created By ActiGraph GT3X+ ActiLife v6.13.3 date format {date_format} at 30 Hz ---\n"
        f"Start Time 22:30:00\nStart Date {day}\nEpoch Period (hh:mm:ss) {epoch}\nMode = 12\n{'-' * 50}\n"
    )


def saved(tmp_path, content):
    (tmp_path / "wrist").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "wrist"


def samples(path, flag="--activity", **options):
    """The file, its packets, and its values in g."""
    content = read_file(path, flag, ReadOptions(**options))
    packets = list(content.packets())
    return content, packets, np.concatenate([p.values for p in packets]) * unit_factor("accel", content.layout.units[0])


def unstamped(_t):
    return ""


def to_the_ms(t):
    return f"{at(t):%Y-%m-%d %H:%M:%S.%f}"[:-3] + ","


# Each holds IN_G from START, at the rate that stands beside it.
RAW = {
    "geneactiv": (geneactiv(STEPS), 30),
    "ax3": (axivity(STEPS), 25),
    "ax3 unpacked": (axivity(STEPS, packed=False), 25),
    "ax3 that runs slow": (axivity(STEPS, true_hz=24.5), 24.5),
    "ax6": (axivity(STEPS, axes=6, packed=False), 25),
    "gt3x": (gt3x(STEPS), 30),
    "gt3x in 12 bits": (gt3x(STEPS, kind=0), 30),
    "gt3x of the first firmware": (gt3x(STEPS, kind=None), 30),
    "omgui": (table("", stamp=to_the_ms), 30),
    "geneactiv's csv": (
        table(
            "Device Type,GENEActiv\nMeasurement Frequency,30 Hz\n\n",
            stamp=lambda t: to_the_ms(t).replace(".", ":"),
            tail=",0,0,21.5",
        ),
        30,
    ),
    "empatica": (table(f"{START}, {START}, {START}\n30.0, 30.0, 30.0\n", IN_G * 64, unstamped), 30),
    "empatica with dates": (table(f"{BEGINS},{BEGINS},{BEGINS}\n30.0,30.0,30.0\n", IN_G * 64, unstamped), 30),
    "actilife": (table(actilife("yyyy-MM-dd", "2024-03-14"), stamp=unstamped), 30),
    "actilife with a month's name": (table(actilife("dd-MMM-yy", "14-Mar-24"), stamp=unstamped), 30),
    "empatica with semicolons": (
        table(f"{START},{START},{START}\n30,30,30\n", IN_G * 64, unstamped).replace(",", ";"),
        30,
    ),
    "long names of axes": (table("t,Wrist_Accel_X_CAL,Wrist_Accel_Y_CAL,Wrist_Accel_Z_CAL\n"), 30),
    "m/s2 by gravity": (table("t,x,y,z\n", IN_G * STANDARD_GRAVITY), 30),
    "metawear's zone in a heading": (table("timestamp (+0100),x,y,z\n", stamp=lambda t: to_the_ms(t + 3600)), 30),
    "times that count samples": (
        table(f"Start: {BEGINS}\nSample rate: 30\ntime,x,y,z\n", stamp=lambda t: f"{round(30 * t)},"),
        30,
    ),
    "mg by gravity": (table("t,x,y,z\n", IN_G * 1000), 30),
    "a stated rate and start": (table(f"Start time: {BEGINS}\nSample rate: 30\nx,y,z\n", stamp=unstamped), 30),
}


@pytest.mark.parametrize("name", RAW)
def test_every_way_to_write_a_movement_gives_that_movement(tmp_path, caplog, name):
    written, rate_hz = RAW[name]
    content, packets, values = samples(saved(tmp_path, written), flag=None)
    assert content.start + packets[0].t == pytest.approx(START, abs=0.002)
    assert content.layout.rate_hz == pytest.approx(rate_hz, abs=0.01)
    np.testing.assert_allclose(values, IN_G, atol=1e-9)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "start", "rate_hz", "count", "last"),
    [
        ("GENEActiv_testfile.bin", 1369908774.5, 85.7, 5031, (-0.577353, 0.309396, -0.855353)),
        ("ax3_testfile.cwa", 1551178506.0005, 98.87, 17400, (-0.0625, -0.84375, 0.265625)),
        ("actigraph_testfile.gt3x", 1598436540, 30, 53040, (-0.5, 0.019531, -0.875)),
    ],
)
def test_real_raw_files_give_what_another_reader_gives(data, name, start, rate_hz, count, last):
    """The figures are those of actfast 1.3.0, with the seconds that the ActiGraph was idle counted in."""
    content, _, values = samples(data / "formats/activity" / name)
    assert (content.start, content.layout.rate_hz) == pytest.approx((start, rate_hz), abs=0.02)
    assert len(values) == count
    np.testing.assert_allclose(values[-1], last, atol=1e-6)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (table("time,x,y,z\n", SWING_G * STANDARD_GRAVITY), "gravity does not show"),
        (table("time,x,y,z\n", SWING_G * 5), "gravity does not show"),  # its typical length is 1
        (table("time,x,y,z\n", STEPS), "gravity does not show"),
        (table("time,x (g),y (g),z (g)\n", IN_G * 1000), "gravity shows mg"),
    ],
    ids=["no gravity", "movement as large as gravity", "a sensor's steps", "a wrong heading"],
)
def test_a_unit_that_gravity_does_not_show_is_asked_for(tmp_path, written, cause):
    path = saved(tmp_path, written)
    with pytest.raises(InputError, match=f"{cause}.*--accel-unit"):
        samples(path)
    assert samples(path, accel_unit="mg")[0].layout.units == ("mg",) * 3


def test_without_gravity_a_heading_gives_the_unit_and_zeros_are_readings(tmp_path, caplog):
    still = np.vstack((SWING_G, np.zeros((60, 3))))
    head = "Time (s)," + ",".join(f"Linear Acceleration {axis} (m/s^2)" for axis in "xyz") + "\n"
    np.testing.assert_allclose(samples(saved(tmp_path, table(head, still * STANDARD_GRAVITY)))[2], still, atol=1e-9)
    assert not caplog.text
    np.testing.assert_allclose(samples(saved(tmp_path, table("t,x,y,z\n", still)))[2], still)
    assert "Reading it as g; --accel-unit" in caplog.text


def test_a_unit_and_a_rate_above_the_table_are_heeded(tmp_path, caplog):
    path = saved(tmp_path, table("Units: m/s^2\nSample rate: 100\nt,x,y,z\n", SWING_G * STANDARD_GRAVITY))
    np.testing.assert_allclose(samples(path)[2], SWING_G, atol=1e-9)
    assert "states 100 Hz, but its stamps show 30 Hz" in caplog.text


IDLE = np.where((np.arange(600) // 30 % 10 > 2)[:, None], 0, IN_G)


@pytest.mark.parametrize(
    "written",
    [
        table(actilife(), IDLE, unstamped),
        table("t,x,y,z\n", IDLE * 1000),
        table("", IDLE, to_the_ms),
        gt3x(np.vstack((STEPS, STEPS[-30:])), idle={*range(3, 10), *range(13, 20)}),
    ],
    ids=["actilife", "mostly zeros, in mg", "no headings", "gt3x"],
)
def test_an_idle_device_does_not_move(tmp_path, written):
    expected = IN_G.copy()
    expected[90:300] = IN_G[89]
    expected[390:] = IN_G[389]
    np.testing.assert_allclose(samples(saved(tmp_path, written))[2][:600], expected, atol=1e-9)


def spoiled(content, at):
    return content[:at] + b"?" + content[at + 1 :]


@pytest.mark.parametrize(
    ("written", "lost", "said"),
    [
        (spoiled(axivity(STEPS), 2100), range(240, 360), "sector"),
        (axivity(STEPS)[:-100], range(480, 600), "sector"),
        (axivity(STEPS) + bytes(2048), (), "sector"),
        (geneactiv(STEPS)[:-1205], range(499, 600), "page"),
        (
            table(
                actilife() + "Timestamp,Accelerometer X,Accelerometer Y,Accelerometer Z\n",
                stamp=to_the_ms,
                skipped=range(90, 300),
            ),
            range(90, 300),
            "",
        ),
    ],
    ids=["a bad sector", "cut short", "padded", "a page cut short", "rows left out"],
)
def test_what_is_lost_leaves_the_rest_in_its_place(tmp_path, caplog, written, lost, said):
    content, packets, values = samples(saved(tmp_path, written))
    kept = [i for i in range(600) if i not in lost]
    numbers = np.concatenate([p.t * content.layout.rate_hz + np.arange(len(p.values)) for p in packets])
    np.testing.assert_allclose(numbers, kept, atol=0.1)
    np.testing.assert_allclose(values, IN_G[kept])
    assert said in caplog.text


def counted(head, row):
    return head + "".join(row(at(60 * i), count) + "\n" for i, count in enumerate(COUNTS))


MINUTES = "00:01:00"
EXPORTS = {
    "actical": counted(
        "Actical List Export File  (Version 03.00)\nStart Date:,14-Mar-24\n\n"
        "Epoch#,Date,Time,Activity,Activity\n,,,Counts,Intensity\n,,,,(1=sedentary)\n",
        lambda t, n: f"0,{t:%d-%b-%y,%H:%M},{n},1",
    ),
    "actical with its intensity first": counted(
        "Actical List Export File\nDate,Time,Activity,Activity\n,,Intensity,Counts\n",
        lambda t, n: f"{t:%d-%b-%y,%H:%M},1,{n}",
    ),
    "actilife's false Z": counted(actilife(epoch=MINUTES) + "TimeStamp,axis1\n", lambda t, n: f"{t.isoformat()}Z,{n}"),
    "actilife, year first": counted(
        actilife("yy/MM/dd", "24/03/14", MINUTES), lambda t, n: f"{t:%y/%m/%d,%H:%M:%S},0,{n},0"
    ),
    "actilife with no header": counted(
        "Date,Time,Axis1,Axis2,Axis3,VM\n", lambda t, n: f"{t:%m/%d/%Y,%I:%M %p},{3 * n // 5},{4 * n // 5},0,{n}"
    ),
    "the date above the table": counted("Start date: 14.03.2024\nTime,Activity\n", lambda t, n: f"{t:%H:%M},{n}"),
    "the start and epoch above the table": counted(
        f"Start: {BEGINS}\nEpoch length: 60 s\ncounts\n", lambda t, n: f"{n}"
    ),
    "a Count that numbers the rows": "Count,Time,Activity\n"
    + "".join(f"{i + 1},{at(60 * i)},{count}\n" for i, count in enumerate(COUNTS)),
    "an Activity that names what was done": counted("time,activity,axis1\n", lambda t, n: f"{t},sitting,{n}"),
    "Portuguese headings": counted("Data; Hora; Evento; Atividade\n", lambda t, n: f"{t:%Y/%m/%d; %T}; 0; {n};"),
    "awd with the month first": counted("Name\n03/14/2024\n22:30\n4\n30\nV1\nM\n", lambda t, n: f"{n}"),
    "times under another heading": counted("when,counts\n", lambda t, n: f"{t},{n}"),
    "times beside the dates": counted("date,clock,counts\n", lambda t, n: f"{t:%Y-%m-%d,%H:%M},{n}"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_of_counts_are_in_local_time(tmp_path, name):
    content = read_file(saved(tmp_path, EXPORTS[name]), None, ReadOptions(zone=ZoneInfo("America/New_York")))
    expected = [(START + 4 * 3600 + 60 * i, 60, count) for i, count in enumerate(COUNTS)]
    assert [(content.start + p.t, p.duration_s, p.count) for p in content.packets()] == expected


@pytest.mark.parametrize(
    "name", ["geneactiv", "ax3", "ax6", "gt3x", "gt3x of the first firmware", "empatica", "actical"]
)
def test_damage_gets_a_message_that_names_the_file(tmp_path, name):
    """`python -m benchmarks.damage` tries many more, under a cap on memory."""
    fuzz_file(saved(tmp_path, EXPORTS.get(name) or RAW[name][0]), "activity", range(15))


def test_counts_and_six_axes_need_no_headings_under_their_flag(tmp_path):
    content = read_file(saved(tmp_path, counted("", lambda t, n: f"{t},{n}")), "--activity", ReadOptions())
    assert (content.start, [packet.count for packet in content.packets()]) == (START, COUNTS)
    np.testing.assert_allclose(samples(saved(tmp_path, table("", tail=",0.3,-0.5,15.7")))[2], IN_G)


def test_actilifes_download_date_shows_that_its_stated_format_is_wrong(tmp_path, caplog):
    head = actilife("dd/MM/yyyy", "03-04-2024\nDownload Date 03-19-2024", MINUTES)
    content = read_file(saved(tmp_path, counted(head, lambda t, n: f"{n},0,0")), None, ReadOptions())
    assert content.start == START - 10 * 86400
    assert "--date-order mdy" in caplog.text


def test_counts_whose_times_may_number_the_epochs_get_a_warning(tmp_path, caplog):
    read_file(saved(tmp_path, "time,counts\n0,5\n1,70\n2,0\n"), None, ReadOptions(epoch_s=60))
    assert "taken for seconds" in caplog.text


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (table(actilife(), stamp=unstamped).replace(".", ","), "decimal commas"),
        (table(";Headers, time,Ax,Ay,Az\n"), "'Az' is empty"),
        (table("sensor,t,x,y,z\n", stamp=lambda t: f"{'ag'[round(30 * t) % 2]},{t},"), "several series"),
    ],
    ids=["commas", "shifted headings", "two sensors"],
)
def test_axes_that_would_be_read_from_the_wrong_cells_are_refused(tmp_path, written, cause):
    with pytest.raises(InputError, match=cause):
        samples(saved(tmp_path, written))
