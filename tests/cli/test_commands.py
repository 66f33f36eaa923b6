import re
import subprocess
import sys
from itertools import chain
from pathlib import Path

import pytest
from playwright.sync_api import expect
from typer.main import get_command

from tests.support.processes import free_port, run_files, ultradian, unique
from tests.support.updates import assert_same, field
from ultradian.cli import manual
from ultradian.cli.main import app

ROOT = Path(__file__).parents[2]


def test_help_loads_no_numerics():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ultradian", "--help"], capture_output=True, text=True
    )
    assert re.search(r"Monitor:.*replay.*Read the results:.*summary.*Examples:", done.stdout, re.DOTALL)
    assert not re.search("numpy|scipy|pydantic|fastapi", done.stderr)


def test_the_examples_and_headings_of_the_help_name_real_flags(capsys):
    commands = get_command(app).commands
    for _, line in chain(*manual.EXAMPLES.values()):
        _, name, *words = line.split()
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= {*flags, "--help"}, line
    app(["analyze", "--help"], standalone_mode=False)
    own_flags = capsys.readouterr().out.split("Options:")[1].split("Files:")[0]
    assert re.findall(r"(?m)^  (--\w+)", own_flags) == [
        "--out",
        "--cycles",
        "--subject",
        "--from",
        "--to",
        "--restage",
        "--help",
    ]


def test_run_ends_with_what_it_found(tmp_path, capsys, caplog):
    (tmp_path / "stages.csv").write_text("onset,duration,stage\n0,30,W\n30,30,N2\n60,30,N2\n90,30,REM\n")
    app(["run", "--hypnogram", str(tmp_path / "stages.csv")], standalone_mode=False)
    assert len(capsys.readouterr().out.splitlines()) == 8
    assert caplog.messages[-2:] == [
        "Wrote 8 updates: 4 stage, 4 propensity.",
        "Asleep for 1.5 min of 2 min (75%), with 33% of that in REM and 0 awakenings.",
    ]


@pytest.mark.usefixtures("new_interpreters")
def test_run_on_the_mouse(data):
    flags = ["--eeg", data / "night/mouse.edf", "--hypnogram", data / "night/mouse.hypnogram.csv", "--species", "mouse"]
    updates = run_files(*flags, "--phase", "dark", "--timezone", "America/Chicago")
    assert (updates[0]["session"], updates[0]["time"]) == ("20260105T100000", "2026-01-05T10:00:04-06:00")
    assert len(field(updates, "ratio", "t")) == len(field(updates, "stage", "t")) == 338
    assert set(field(updates, "propensity", "model")) == {"mouse-dark"}
    other = run_files(*flags, "--phase", "dark", "--timezone", "America/Chicago", "--chunk", 0.37, "--eeg-channel", 1)
    assert_same(other, updates)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run"], "--eeg"),
        (["run", "--eeg", "absent.edf"], "absent.edf.*No such file"),
        (["run", "--hypnogram", ROOT / "LICENSE"], "LICENSE: not recognised"),
        (["run", "--hypnogram", "x", "--species", "cat"], "--species.*'mouse'"),
        (["run", "--hypnogram", "x", "--start", "tonight"], "ISO"),
        (["serve", ROOT / "LICENSE"], "not valid TOML"),
        (["serve", "--host", "0.0.0.0"], "ULTRADIAN_TOKEN"),
        (["replay", "--subject", "a", "--to", "MQTT"], "lsl or mqtt"),
        (["replay", "--subject", "a", "--to", "CLOSED"], "Is the broker running"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, arguments, cause):
    closed = f"mqtt://127.0.0.1:{free_port()}"
    done = ultradian(*(closed if argument == "CLOSED" else argument for argument in arguments), status=2, cwd=tmp_path)
    assert re.fullmatch(f"Error: .*{cause}.*\n", done.stderr)
    assert done.stdout == ""


@pytest.mark.usefixtures("new_interpreters")
def test_a_simulated_subject_is_labelled_and_its_stored_session_replays(broker, serve):
    service = serve(broker.config)
    name = unique("sim")
    ultradian("replay", "--to", broker.url, "--subject", name, "--species", "rat", "--duration", 700, "--speed", 0)
    assert (service.subject(name)["simulated"], service.subject(name)["species"]) == (True, "rat")
    ultradian("replay", "--to", broker.url, "--subject", "again", "--data", service.data, "--speed", 0)
    assert_same(service.finished("again"), service.finished(name))
    assert "another service" in ultradian("serve", "--data", service.data, "--port", 0, status=2).stderr


@pytest.mark.usefixtures("new_interpreters")
def test_the_demo_fills_every_chart(serve, page):
    demo = serve(command=["demo"])
    page.goto(f"{demo.url}/#/subject/simulated-person")
    expect(page.locator(".tile .simulated")).to_have_count(2, timeout=60_000)
    expect(page.locator("#panel-lids .readout")).to_contain_text(re.compile(r"period \d+ min"), timeout=60_000)
    page.get_by_text("More measures").click()
    expect(page.locator(".panels .panel:visible")).to_have_count(page.locator(".panels .panel").count())
    expect(page.locator(".panels .panel[data-points='0']")).to_have_count(0)


def test_the_readmes_python_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    assert len([line for line in code.splitlines() if line]) <= 5
    assert "ratio" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
