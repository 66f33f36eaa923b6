"""python -m scripts.reproduce DATA [PAPER...] [--print]: writes docs/reproduction.md, or these papers' sections."""

import argparse
import importlib
import re
from pathlib import Path

from scripts.reproduce.rows import Section

PAGE = Path(__file__).parents[2] / "docs/reproduction.md"
PAPERS = ("bursts", "fractal", "lids", "rem")
HEAD = """# The papers' results and ours

`python -m scripts.reproduce DATA` writes this page from the public test recordings in the folder DATA, with the code
behind `analyze` and `refit`. Add `bursts`, `fractal`, `lids` or `rem` to write one section alone.
Each verdict follows from the figures by the rule that it states. There are four:

- *Reproduces*: what we give by default agrees with the paper.
- *Reproduces by the authors' procedure*: it agrees when computed their way. The row says why our default differs.
- *Differs*: it agrees neither way.
- *Needs data that we lack*: the row says which.
"""


def sections_on_page() -> dict[str, str]:
    """The sections as they stand, by paper."""
    sections = re.split(r"\n(?=## )", PAGE.read_text(encoding="utf-8"))[1:]
    if len(sections) != len(PAPERS):
        raise SystemExit(f"{PAGE} has {len(sections)} sections, not {len(PAPERS)}. Name no paper, to write it whole.")
    return dict(zip(PAPERS, sections, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.reproduce", description="Writes docs/reproduction.md.")
    parser.add_argument("data", type=Path, help="The folder of public test recordings.")
    parser.add_argument("papers", nargs="*", help=f"Any of {', '.join(PAPERS)}. The default is all.")
    parser.add_argument("--print", action="store_true", help="Print the sections, and leave the page as it is.")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"No paper is called {', '.join(sorted(unknown))}. Choose from {', '.join(PAPERS)}.")
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder.")

    sections = sections_on_page() if arguments.papers and not arguments.print else {}
    for paper in arguments.papers or PAPERS:
        section: Section = importlib.import_module(f"scripts.reproduce.{paper}").section(arguments.data)
        sections[paper] = section.markdown()
    if arguments.print:
        print("\n".join(sections.values()))
    else:
        PAGE.write_text("\n".join([HEAD, *(sections[paper] for paper in PAPERS)]), encoding="utf-8")


if __name__ == "__main__":
    main()
