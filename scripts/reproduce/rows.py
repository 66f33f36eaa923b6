"""A paper's result beside ours, the rule that turns the two into a verdict, and their form on the page."""

from dataclasses import dataclass
from enum import Enum


class Outcome(Enum):
    """The four things that can be said of a published result."""

    REPRODUCES = "Reproduces"
    BY_THEIR_PROCEDURE = "Reproduces by the authors' procedure"
    DIFFERS = "**Differs**"
    NEEDS_DATA = "Needs data that we lack"


@dataclass(frozen=True)
class Verdict:
    """An outcome and its grounds. Make one with `judge` or `needs`, so that it follows from the figures."""

    outcome: Outcome
    grounds: str

    def __str__(self) -> str:
        return f"{self.outcome.value}: {self.grounds}"


def judge(ours_agrees: bool, rule: str, *, theirs_agrees: bool = False, why: str = "") -> Verdict:
    """The verdict on a result that could be tested.

    Parameters
    ----------
    ours_agrees
        Whether the figure that we give by default meets the rule.
    rule
        What was asked of the figure, in words: "within 5%", "positive, at p < 0.05".
    theirs_agrees
        Whether the figure meets the rule when it is computed as the authors did, if that is another way.
    why
        Why our figure differs, or what was ruled out. It is shown only if ours does not agree.
    """
    if ours_agrees:
        return Verdict(Outcome.REPRODUCES, rule)
    reason = f". {why}" if why else ""
    if theirs_agrees:
        return Verdict(Outcome.BY_THEIR_PROCEDURE, f"{rule}{reason}")
    return Verdict(Outcome.DIFFERS, f"the rule was “{rule}”{reason}")


def needs(data: str) -> Verdict:
    """The verdict on a result that cannot be tested without `data`."""
    return Verdict(Outcome.NEEDS_DATA, data)


def within(ours: float, paper: float, share: float) -> bool:
    """Whether our figure is no further from the paper's than this share of it. A missing figure is not."""
    return bool(abs(ours - paper) <= share * abs(paper))


@dataclass(frozen=True)
class Row:
    """One published result."""

    source: str  # The paper's figure or table: "Fig. 3A", "Table S12".
    result: str
    paper: str
    ours: str
    command: str  # What makes our figure, without the leading "ultradian". A script begins with "python".
    verdict: Verdict


def _in_full(command: str) -> str:
    return command if command.startswith("python ") else f"ultradian {command}"


@dataclass(frozen=True)
class Section:
    """One paper's part of the page. The introduction says on what data ours was computed, and credits it."""

    title: str
    introduction: str
    rows: list[Row]

    def markdown(self) -> str:
        """Each command is written once, above the table, whose rows name it by a letter."""
        commands = dict.fromkeys(row.command for row in self.rows if row.command)
        letters = {command: chr(ord("A") + index) for index, command in enumerate(commands)}
        lines = [f"## {self.title}", "", self.introduction, ""]
        lines += [f"- {letter}: `{_in_full(command)}`" for command, letter in letters.items()]
        lines += ["", "| In the paper | Result | Paper | Ours | Command | Verdict |", "|---|---|---|---|---|---|"]
        for row in self.rows:
            cells = (row.source, row.result, row.paper, row.ours, letters.get(row.command, ""), str(row.verdict))
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        return "\n".join(lines) + "\n"
