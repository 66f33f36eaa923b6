"""The command `ultradian summary`."""

import json
from typing import Annotated

from typer import Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, StoredData
from ultradian.cli.recordings.choice_flags import Everyone, Group, Session, Subjects
lazy from ultradian.cli.recordings import summaries
lazy from ultradian.cli.recordings.members import Choice
lazy from ultradian.offline.report.text import describe_all


@takes_inputs
def summary(
    inputs: Inputs,
    cohort: Cohort = None,
    data: StoredData = None,
    subject: Subjects = None,
    session: Session = None,
    everyone: Everyone = False,
    group: Group = None,
    as_json: Annotated[bool, Option("--json", help="One JSON object for each session, on a line.")] = False,
    hourly: Annotated[bool, Option("--hourly", help="Add a row for each hour. JSON always has them.")] = False,
) -> None:
    """Print the usual sleep statistics of files or of stored sessions."""
    found = summaries.with_stages(Choice(inputs, cohort, data, subject or (), session, group, everyone).members())
    if as_json:
        for one in found:
            print(json.dumps(summaries.as_dict(one)))
    else:
        print(describe_all(found, hourly))
