"""Writes docs/configuration.md from the settings' own descriptions: python -m scripts.configuration_page

Only declared fields are read, so an installed measure does not change the page.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic.fields import FieldInfo

from ultradian.online.model_files import ModelFile
from ultradian.online.settings import Settings
from ultradian.server.config import ConfigFile
from ultradian.server.subject_config import SubjectConfig
from ultradian.stream.settings import Frozen

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"

HEAD = """\
<!-- Written by `python -m scripts.configuration_page` from the descriptions of the settings. Edit those. -->
# Configuration

One TOML file, as in [examples/ultradian.toml](../examples/ultradian.toml). A key is optional unless it is marked as
required, and an unknown one is an error. Paths are relative to the file. A duration is seconds, or text such as
`"30s"`, `"10min"`, `"6h"`.

| Settings | Go | Used by |
|---|---|---|
| [Service](#service-settings) | At the top, and in their own tables | `serve`. `run` takes alerts and triggers |
| [Source](#source-settings) | Under `[defaults]` or `[subjects.NAME]` | `serve` alone. `Pipeline` refuses them |
| [Subject](#subject-settings), [method](#method-settings) | The same | `serve`, `--config`, and Python's `Pipeline` |

## Service settings

These go before the first table.
"""
SOURCES = """\
## Source settings

A subject's group, and where its live data come from. [Devices](devices.md) has recipes.
"""
SUBJECT = """\
## Subject settings

These and the method settings are the analysis settings, which decide a subject's results. In Python, a table is a
dictionary: `ultradian.Pipeline(species="mouse", eeg={"emg": "EMG3"})`. `ultradian.run` takes them too, except the table
`eeg`, of which `channels`, `bipolar`, `unit` and `rate_hz` are arguments of its own.
"""
METHODS = """\
## Method settings

Tables of a subject, such as `[defaults.windows]`. The defaults are the [published methods](measures.md). A
[laboratory's own measure](write-a-measure.md) adds a table under its name.
"""
FURTHER_READING = {
    "server": "[Access](dashboard.md#access)",
    "mqtt": "[Setting up a broker](broker.md)",
    "mqtt.mappings": "[Other JSON over MQTT](devices.md#other-json-over-mqtt)",
    "lsl": "[Sending data](sending.md#lsl)",
    "nats": "[Beyond one machine](scaling.md)",
    "alerts": "[Alerts](dashboard.md#alerts)",
    "triggers": "[Triggers](triggers.md)",
    "webhooks": "[Delivery](dashboard.md#delivery)",
    "limits": "[Running for weeks](operating.md)",
}
CHANNEL_TABLES = ("eeg", "accel")


class Setting(NamedTuple):
    """One key, by its dotted path. `table` is its class if it holds further keys."""

    key: str
    field: FieldInfo
    default: Any
    table: type[Frozen] | None

    @property
    def is_list_of_tables(self) -> bool:
        return self.table is not None and get_origin(self.field.annotation) is tuple

    @property
    def is_by_subject(self) -> bool:
        """Whether it holds a table for each subject. Its description says which keys those have."""
        return self.table is not None and get_origin(self.field.annotation) is dict


def _table_in(annotation: Any) -> type[Frozen] | None:
    for candidate in (annotation, *get_args(annotation)):
        is_class = isinstance(candidate, type) and get_origin(candidate) is None
        if is_class and issubclass(candidate, Frozen) and candidate is not ModelFile:  # which a user gives as a path
            return candidate
    return None


def settings_in(table: type[Frozen], prefix: str = "", defaults: Any = None) -> Iterator[Setting]:
    """Every key of the table and of those inside it. The `defaults` of an enclosing field replace the table's own."""
    for name, field in table.model_fields.items():
        default = getattr(defaults, name) if isinstance(defaults, table) else field.default
        setting = Setting(prefix + (field.alias or name), field, default, _table_in(field.annotation))
        yield setting
        if setting.table:
            yield from settings_in(setting.table, f"{setting.key}.", default)


def _toml(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value)


def _default(setting: Setting) -> str:
    if setting.default is setting.field.default and setting.field.is_required():
        return "Required"
    if setting.field.default_factory or setting.default is None:
        return ""
    return f"`{_toml(setting.default)}`"


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _meaning(setting: Setting) -> str:
    text = setting.field.description or ""
    choices = [f"`{_toml(choice)}`" for choice in _choices(setting.field.annotation)]
    if len(choices) > 1:
        text += f" One of {', '.join(choices)}."
    return text.replace("|", "\\|")


def _rows(settings: list[Setting], prefix: str = "") -> str:
    """A Markdown table of those that hold a value."""
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    by_subject = tuple(f"{setting.key}." for setting in settings if setting.is_by_subject)
    for setting in settings:
        key = setting.key.removeprefix(prefix)
        if setting.is_by_subject:
            lines.append(f"| `{key}.SUBJECT` |  | {_meaning(setting)} |")
        elif not (setting.table or setting.key.startswith(by_subject)):
            lines.append(f"| `{key}` | {_default(setting)} | {_meaning(setting)} |")
    return "\n".join(lines) + "\n"


def _sections(settings: list[Setting]) -> Iterator[str]:
    """A section for each top-level table and each list of tables. Other inner tables appear as dotted keys."""
    headed = [
        setting for setting in settings if setting.is_list_of_tables or (setting.table and "." not in setting.key)
    ]
    for table in headed:
        prefix = f"{table.key}."
        apart = tuple(f"{other.key}." for other in headed if other.key.startswith(prefix))
        keys = [setting for setting in settings if setting.key.startswith(prefix) and not setting.key.startswith(apart)]
        title = f"[[{table.key}]]" if table.is_list_of_tables else f"[{table.key}]"
        see = f" See {FURTHER_READING[table.key]}." if table.key in FURTHER_READING else ""
        yield f"### `{title}`\n\n{table.field.description}{see}\n"
        yield _rows(keys, prefix)


def page() -> str:
    service = list(settings_in(ConfigFile))
    analysis = list(settings_in(Settings))
    analysis_keys = {setting.key for setting in analysis}
    sources = [setting for setting in settings_in(SubjectConfig) if setting.key not in analysis_keys]
    method_tables = {setting.key for setting in analysis if setting.table} - set(CHANNEL_TABLES)
    methods = [setting for setting in analysis if setting.key.partition(".")[0] in method_tables]
    subject = [setting for setting in analysis if setting.key.partition(".")[0] not in method_tables]
    top_level = [setting for setting in service if "." not in setting.key]
    parts = [HEAD, _rows(top_level), *_sections(service)]
    parts += [SOURCES, _rows(sources), SUBJECT, _rows(subject), METHODS, *_sections(methods)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
