"""The flags with which `summary`, `analyze` and `export` pick stored sessions, and a part of them."""

from typing import Annotated

from typer import Option

Subjects = Annotated[
    list[str] | None,
    Option("--subject", metavar="NAME", help="Picks a stored subject, and repeats. Or names the files."),
]
Session = Annotated[str | None, Option("--session", metavar="ID|all", help="Which session. Default: the latest.")]
Everyone = Annotated[bool, Option("--all", help="Take every subject in the store.")]
Group = Annotated[str | None, Option("--group", metavar="NAME", help="Take the subjects of this group.")]
From = Annotated[
    str | None, Option("--from", metavar="TIME", help="Begin here: '2026-01-06 07:00', 23:00, 90min or end-24h.")
]
To = Annotated[str | None, Option("--to", metavar="TIME", help="End here. As --from, or a length such as +8h.")]
