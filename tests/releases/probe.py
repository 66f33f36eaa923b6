"""A script that reads the command line, the configuration and the Python API of the package first on its path.

    probe.py trials               what there is to try: every configuration key, MQTT signal and payload key
    probe.py surface TRIALS.json  what the package offers, and which of those keys and values it takes

Only a release is asked for trials, and only that looks inside the package. Both print JSON.
"""

import contextlib
import functools
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import msgspec
import pydantic
import typer

import ultradian
import ultradian.__main__

# A row of these lists is refused unless it has the keys given here.
ROW_STARTS = {
    "alerts": {"name": "a", "when": "ratio.ratio > 1"},
    "webhooks": {"url_env": "HOOK"},
    "mqtt.mappings": {"topic": "a/+", "values": ["x"], "duration_s": 1},
}
UNKNOWN_KEY = "unknown key"


def loaded(is_wanted):
    """What the package's loaded modules hold that `is_wanted`."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("ultradian.")]
    return [value for module in modules for value in vars(module).values() if is_wanted(value)]


def run_command(*arguments):
    """The command line's error message, or "" if it succeeds."""
    errors = io.StringIO()
    sys.argv = ["ultradian", *map(str, arguments)]
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())), contextlib.redirect_stderr(errors):
        try:
            ultradian.__main__.main()
        except SystemExit as end:
            if end.code:
                return errors.getvalue() or "failed"
    return ""


def keys_of(schema, definitions, path=()):
    """Each key's path, with the values that the schema names for it: its default and its allowed words."""
    values = [schema["default"]] if isinstance(schema.get("default"), str | int | float | list) else []
    for choice in schema.get("anyOf", [schema]):
        choice = choice.get("items") if "$ref" in str(choice.get("items")) else choice
        choice = definitions[choice["$ref"].rpartition("/")[2]] if "$ref" in choice else choice
        values += choice.get("enum", [])
        is_file = len(path) == 2 and path[1] in ("model", "dark_model", "stager", "forecast")  # given as a path
        for name, inner in {} if is_file else choice.get("properties", {}).items():
            yield from keys_of(inner, definitions, (*path, name))
    if path:
        yield ".".join(path), [value for value in values if "{" not in json.dumps(value)]


def trials():
    import ultradian.server.service  # noqa: F401 (it loads the configuration and the MQTT messages, wherever they are)

    def schema_with(key):
        models = loaded(lambda value: isinstance(value, type(pydantic.BaseModel)) and key in value.model_fields)
        return models[0].model_json_schema()

    def is_table_of_payloads(value):
        return isinstance(value, dict) and isinstance(value.get("eeg"), type(msgspec.Struct))

    file = schema_with("webhooks")
    subject = schema_with("no_data_after")
    (payloads, *_) = loaded(is_table_of_payloads)
    return {
        "settings": dict([*keys_of(file, file["$defs"]), *keys_of(subject, subject["$defs"], ("defaults",))]),
        "payloads": {signal: kind.__struct_encode_fields__ for signal, kind in payloads.items()},
        "mapped_topics": [
            mapping["topic"] for mapping in file["$defs"]["MqttConfig"]["properties"]["mappings"]["default"]
        ],
    }


def command_facts(command, name):
    yield name, False
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter) + 1}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in spellings:
            own = f"{name} > {spelling}"
            yield own, parameter.required
            yield f"{own} > {'takes no value' if getattr(parameter, 'is_flag', False) else 'takes a value'}", False
            if parameter.multiple or parameter.nargs == -1:
                yield f"{own} > repeats", False
            if parameter.default is not None:
                yield f"{own} > default {parameter.default}", False
            if "|" in (parameter.metavar or ""):
                yield from ((f"{own} > {word}", False) for word in re.findall(r"[\w-]+", parameter.metavar))
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_facts(inner, f"{name} > {word}")


def call_facts(function, name):
    """Enough to tell whether every call that once fitted the signature still does."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name} > any further {parameter.kind.description}", False
            continue
        own = f"{name} > {parameter.name}"
        yield own, parameter.default is parameter.empty
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{own} > by keyword", False
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{own} > at position {position}", False
        if isinstance(parameter.default, str | int | float):
            yield f"{own} > default {parameter.default!r}", False


def python_facts(value, name):
    yield name, False
    if inspect.ismodule(value):
        for inner in getattr(value, "__all__", None) or dir(value):
            member = getattr(value, inner)
            home = member.__name__ if inspect.ismodule(member) else getattr(member, "__module__", "")
            if not inner.startswith("_") and (inner.isupper() or home.startswith("ultradian")):
                yield from python_facts(member, f"{name} > {inner}")
    elif inspect.isclass(value):
        yield from ((f"{name} > is a {base.__name__}", False) for base in value.__mro__[1:])
        if not issubclass(value, Exception):
            yield from call_facts(value, f"{name} > ()")
        for inner in dir(value):
            if not inner.startswith("_"):
                yield from python_facts(getattr(value, inner), f"{name} > {inner}")
    elif inspect.isfunction(value):
        yield from call_facts(value, name)


def as_toml(path, value):
    table, _, key = path.rpartition(".")
    header = f"[[{table}]]" if table in ROW_STARTS else f"[{table}]" if table else ""
    row = ROW_STARTS.get(table, {}) | {key: value}
    return "\n".join([header, *(f"{name} = {json.dumps(item)}" for name, item in row.items())])


def pipeline_error(path, value):
    for key in reversed(path.split(".")[1:]):
        value = {key: value}
    try:
        ultradian.Pipeline(**value)
    except ultradian.InputError as error:
        return str(error)
    return ""


def setting_facts(settings, folder):
    """By giving each key as a user would, so a setting may be renamed as long as its old name is still taken."""
    (folder / "stages.txt").write_text("W\nN2\n")

    def file_error(path, value):
        (folder / "config.toml").write_text(as_toml(path, value))
        return run_command("run", "--hypnogram", folder / "stages.txt", "--config", folder / "config.toml")

    for name, error_of in (("configuration", file_error), ("Pipeline settings", pipeline_error)):
        assert UNKNOWN_KEY in error_of("defaults.windows.nonsense", 1), "the probe cannot tell an unknown key"
        for path, values in settings.items():
            if name == "configuration" or path.startswith("defaults."):
                errors = {json.dumps(value): error_of(path, value) for value in values or [""]}
                if not any(UNKNOWN_KEY in error for error in errors.values()):
                    yield f"{name} > {path}", False
                yield from ((f"{name} > {path} > {text}", False) for text in errors if values and not errors[text])


def surface(settings):
    """Pairs of a fact, and whether it is something that a user must give."""
    (app, *_) = loaded(lambda value: isinstance(value, typer.Typer))
    # Typer would build the same commands anew for each of the hundreds of settings that are tried.
    typer.main.get_command = functools.cache(typer.main.get_command)
    with tempfile.TemporaryDirectory() as folder:
        return [
            *command_facts(typer.main.get_command(app), "command line"),
            *python_facts(ultradian, "Python"),
            *setting_facts(settings, Path(folder)),
        ]


if __name__ == "__main__":
    if sys.argv[1] == "trials":
        print(json.dumps(trials()))
    else:
        print(json.dumps(surface(json.loads(Path(sys.argv[2]).read_text())["settings"])))
