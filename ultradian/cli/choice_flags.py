"""The flags with which `summary`, `analyze` and `export` pick stored sessions."""

from typing import Annotated

from typer import Option

Subjects = Annotated[
    list[str] | None,
    Option("--subject", metavar="NAME", help="Picks a stored subject, and repeats. Or names the files."),
]
Session = Annotated[str | None, Option("--session", metavar="ID|all", help="Which session. Default: the latest.")]
Everyone = Annotated[bool, Option("--all", help="Take every subject in the store.")]
Group = Annotated[str | None, Option("--group", metavar="NAME", help="Take the subjects of this group.")]
