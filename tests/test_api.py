"""The public Python API: what it lists, and that its documentation is whole and true."""

import doctest
import inspect
import json
import re
import threading
from itertools import islice
from typing import Any

import pytest
from websockets.sync.server import serve

import ultradian
from ultradian import api, client, notebook, tables
from ultradian.online.settings import Settings
from ultradian.server.config import SubjectConfig
from ultradian.updates import Update

METHODS = [method for name, method in vars(ultradian.Pipeline).items() if not name.startswith("_")]


def test_dir_lists_the_api_and_nothing_else():
    assert {"Pipeline", "run", "follow", "updates", "InputError", "measures", "check_measure"} <= set(dir(ultradian))
    assert set(dir(ultradian)) == {*ultradian.__all__, "__version__"}
    assert all(getattr(ultradian, name) for name in dir(ultradian))


@pytest.mark.parametrize("module", [api, tables, client, notebook])
def test_the_examples_run(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    "function",
    [
        ultradian.Pipeline,
        ultradian.run,
        ultradian.follow,
        ultradian.analyze,
        ultradian.summary,
        ultradian.tidy,
        *METHODS,
    ],
)
def test_every_parameter_is_described_and_typed(function):
    parameters = {name: value for name, value in inspect.signature(function).parameters.items() if name != "self"}
    described = re.findall(r"^(?:\*\*(\w+)|(\w+) : .*)$", inspect.getdoc(function), re.MULTILINE)
    assert ["".join(groups) for groups in described] == list(parameters)
    named = [value for value in parameters.values() if value.kind != value.VAR_KEYWORD]
    assert Any not in [inspect.signature(function).return_annotation, *(value.annotation for value in named)]


def settings_of_the_service_alone():
    for name, field in SubjectConfig.model_fields.items():
        if name not in Settings.model_fields:
            yield {name: {}}
        elif field.annotation != Settings.model_fields[name].annotation:
            keys = field.annotation.model_fields.keys() - Settings.model_fields[name].annotation.model_fields.keys()
            yield from ({name: {key: "x"}} for key in sorted(keys))


@pytest.mark.parametrize("settings", list(settings_of_the_service_alone()), ids=str)
def test_a_setting_of_the_service_is_refused_as_such(settings):
    with pytest.raises(ultradian.InputError, match="only in the configuration of `ultradian serve`"):
        ultradian.Pipeline(**settings)


class Spindles(Update, tag="spindles"):
    count: int = 0


def test_follow_yields_an_installed_measure_and_warns_once_of_an_unknown_one(monkeypatch, caplog):
    monkeypatch.setattr(client, "update_classes", lambda: {"spindles": Spindles})

    def monitor(socket):
        for seq, kind in enumerate(["unheard", "unheard", "spindles", "note"], 1):
            socket.send(json.dumps({"kind": kind, "seq": seq, "t": 1.0, "count": 3, "start": 0, "text": "x"}))

    with serve(monitor, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.socket.getsockname()[1]}"
        spindles, note = islice(ultradian.follow(url, "bed1", after=0), 2)
    assert (type(spindles), spindles.count, note.kind) == (Spindles, 3, "note")
    assert caplog.text.count("'unheard'") == 1
