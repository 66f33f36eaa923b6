"""What Windows and macOS need, as far as it can be tried on any system. scripts/windows tries the rest under Wine."""

import asyncio
import os
import re
import resource
import select
import subprocess
import tomllib

from hypothesis import given
from hypothesis import strategies as st

from tests.support.processes import COMMAND, unique, wait_until
from tests.support.updates import START
from ultradian.cli import open_files
from ultradian.cli.console import expand_paths
from ultradian.stream.event_loop import GroupedSelector
from ultradian.stream.lsl.liblsl import load_lsl
from ultradian.stream.survey import escape_non_ascii

NAME = "Мышь é 鼠 🐭"
CP1252 = {"PYTHONIOENCODING": "cp1252", "PYTHONWARNDEFAULTENCODING": "1"}


def under_cp1252(*arguments, status=0):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, env=os.environ | CP1252, timeout=200)
    assert done.returncode == status, done.stderr
    assert not re.search(rb"/ultradian/[a-z_/]+\.py:\d+: EncodingWarning", done.stderr), "a file has no encoding"
    return done


def test_streams_prints_toml_that_is_right_in_any_code_page(broker, tmp_path):
    (config := tmp_path / "config.toml").write_text(f'{broker.config}[lsl]\nscope = "off"\n')
    broker.publish([(f"{NAME}/stage", {"t": START, "duration": 30, "stage": "W"})], retain=True)
    output = under_cp1252("streams", config).stdout
    for code_page in ("utf-8", "cp1252", "cp437"):
        assert list(tomllib.loads(output.decode(code_page))["subjects"]) == [NAME]


@given(st.text(st.characters(exclude_categories=["Cs", "Cc"], exclude_characters='"\\')))
def test_escapes_do_not_change_what_toml_says(text):
    escaped = escape_non_ascii(f'# {text}\n"{text}" = "\\\\{text}"\n')
    assert escaped.isascii()
    assert tomllib.loads(escaped) == {text: f"\\{text}"}


def test_other_output_and_errors_are_utf8_when_redirected(tmp_path):
    (path := tmp_path / f"{NAME}.csv").write_text("stage\nW\nN2\n")
    assert str(path) in under_cp1252("inspect", path, "--epoch", 30).stdout.decode()
    assert f"{NAME}.edf" in under_cp1252("run", "--eeg", f"{NAME}.edf", status=2).stderr.decode()


def test_wildcards_are_expanded_but_names_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BED", "secret")
    for name in ("b.csv", "a.csv"):
        (tmp_path / name).touch()
    literal = ["--subject=*.csv", "--subject", "$BED %BED%", "mqtt://127.0.0.1:1883", "*.edf"]
    assert expand_paths(["*.csv", *literal]) == ["a.csv", "b.csv", *literal]


def test_the_windows_loop_serves_more_sockets_than_one_select_takes(monkeypatch):
    most = 8
    real_select = select.select

    def select_as_on_windows(readers, writers, failed, timeout):
        if max(len(readers), len(writers)) > most:
            raise ValueError("too many file descriptors in select()")
        return real_select(readers, writers, failed, timeout)

    async def echo(reader, writer):
        writer.write(await reader.readline())
        writer.close()

    async def exchange():
        async with await asyncio.start_server(echo, "127.0.0.1", 0) as server, asyncio.timeout(60):
            clients = [await asyncio.open_connection(*server.sockets[0].getsockname()) for _ in range(40)]
            answers = []
            for number, (reader, writer) in reversed(list(enumerate(clients))):
                writer.write(b"%d\n" % number)
                answers.append(int(await reader.readline()))
                writer.close()
            return answers

    monkeypatch.setattr(select, "select", select_as_on_windows)
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(GroupedSelector(most))) as runner:
        assert runner.run(exchange()) == list(reversed(range(40)))


def limit_open_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_24_lsl_streams_are_read_from_a_soft_limit_of_256(serve):
    lsl = load_lsl("machine")
    names = [unique("rig") for _ in range(24)]
    outlets = [lsl.StreamOutlet(lsl.StreamInfo(name, "EEG", 1, 128, "float32", name)) for name in names]
    service = serve('[lsl]\nscope = "machine"\n', preexec_fn=limit_open_files(256, 2048))
    assert resource.prlimit(service.process.pid, resource.RLIMIT_NOFILE) == (2048, 2048)
    wait_until(lambda: all(outlet.have_consumers() for outlet in outlets), "every stream to be read")
    assert "open-file limit" not in service.log()


def test_a_limit_that_stays_too_low_is_warned_of(serve):
    service = serve(preexec_fn=limit_open_files(128, 256))
    assert "The open-file limit is 256 and cannot be raised, but 500 clients" in service.log()


def test_the_limit_is_raised_where_an_unlimited_value_is_refused(monkeypatch):
    limits = [(256, resource.RLIM_INFINITY)]

    def setrlimit_as_on_macos(_, wanted):
        if not 0 < wanted[0] <= 10240:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(wanted)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", setrlimit_as_on_macos)
    open_files.raise_limit()
    assert limits[-1] == (10240, resource.RLIM_INFINITY)
