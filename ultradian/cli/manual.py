"""`--help`: commands and flags under headings, with examples."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

# A flag that is under none of these headings is the command's own.
_FLAGS_BY_HEADING = {
    "Files": "eeg hypnogram activity species start timezone date_order",
    "Reading the EEG": "eeg_channel emg_channel eog_channel bipolar eeg_reference unit rate stream",
    "Reading stages and activity": "epoch stage_codes stage_column accel_unit",
    "Settings and models": "config lights phase model stager forecast keep_artefacts",
    "Stored sessions": "data session from_subject everyone group",
    "Many recordings": "cohort processes scheduler",
}
_OWN_FLAGS = "Options"

EXAMPLES = {
    "ultradian": (
        ("See it work, with simulated subjects", "ultradian demo"),
        ("Monitor the LSL streams on this machine", "ultradian serve"),
        ("How did they sleep?", "ultradian summary --data ultradian-data --all"),
        ("A report of one night", "ultradian analyze --eeg night.edf --out report"),
        ("A command's flags and examples", "ultradian analyze --help"),
    ),
    "serve": (("With a configuration", "ultradian serve ultradian.toml --port 8765"),),
    "replay": (
        ("A night, sixty times as fast", "ultradian replay --eeg night.edf --to lsl --subject bed1 --speed 60"),
        ("A simulated mouse", "ultradian replay --species mouse --to mqtt://127.0.0.1:1883 --subject cage1"),
    ),
    "summary": (
        ("A scorer's hypnogram", "ultradian summary --hypnogram stages.csv"),
        ("A stored session, as JSON", "ultradian summary --data ultradian-data --subject bed1 --json"),
        ("Every cage, by hour", "ultradian summary --all --hourly"),
    ),
    "analyze": (
        ("One night", "ultradian analyze --eeg night.edf --hypnogram stages.csv --out report"),
        ("A stored session", "ultradian analyze --data ultradian-data --subject bed1 --out report"),
        ("Groups compared", "ultradian analyze --cohort study.csv --out report"),
    ),
    "export": (
        ("One session as EDF+", "ultradian export --subject bed1 --out night.edf"),
        ("All animals, by zeitgeber time", "ultradian export --all --lights 07:00-19:00 --out tables"),
    ),
    "inspect": (("What a file holds", "ultradian inspect night.edf"),),
    "run": (("Every update of a night", "ultradian run --eeg night.edf > updates.jsonl"),),
    "validate": (("Through a real service", "ultradian validate --eeg night.edf --via lsl --out check"),),
    "refit": (
        ("Your own mice", "ultradian refit --species mouse m1.csv m2.csv --out our-mice.json"),
        ("People, as the paper fitted them", "ultradian refit --cycles cycles.csv --trim 0.01 --out ours.json"),
    ),
    "train": (("A stager", "ultradian train stager --cohort study.csv --out our-stager.json"),),
    "backup": (("While the monitor runs", "ultradian backup --data ultradian-data --out copy"),),
    "check": (("Verify a store", "ultradian check --data ultradian-data"),),
}


def _write_sections(formatter: Any, sections: dict[str, list[tuple[str, str]]]) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


def _write_examples(formatter: Any, command: str) -> None:
    """They are not wrapped, so that each can be copied whole."""
    if command in EXAMPLES:
        formatter.write("\nExamples:\n")
        for purpose, line in EXAMPLES[command]:
            formatter.write(f"  # {purpose}\n  {line}\n")


class GroupedCommands(TyperGroup):
    """Lists each command under its `rich_help_panel`. Typer does so only with Rich, which is slow to load."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        for name, command in self.commands.items():
            first_sentence = " ".join((command.help or "").split()).split(". ")[0].rstrip(".")
            sections[getattr(command, "rich_help_panel", "")].append((name, f"{first_sentence}."))
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, "ultradian")


class GroupedOptions(TyperCommand):
    """A command that takes files has dozens of flags, so it lists its own first, and the shared ones under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        takes_files = any(parameter.name == "eeg" for parameter in parameters)
        heading_of = {name: heading for heading, names in _FLAGS_BY_HEADING.items() for name in names.split()}
        sections: dict[str, list[tuple[str, str]]] = {
            name: [] for name in ("Arguments", _OWN_FLAGS, *_FLAGS_BY_HEADING)
        }
        for parameter in parameters:
            record = parameter.get_help_record(ctx)
            heading = heading_of.get(parameter.name or "", _OWN_FLAGS) if takes_files else _OWN_FLAGS
            if record:
                sections["Arguments" if parameter.param_type_name == "argument" else heading].append(record)
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, self.name or "")
