"""The channel types that a BIDS data set states in a table beside each recording."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ultradian.errors import InputError
from ultradian.stream.files.signal import Channel
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.files.text.table import find_table

log = logging.getLogger(__name__)


def with_bids_types(path: Path, channels: Sequence[Channel]) -> Sequence[Channel]:
    """`sub-1_task-sleep_eeg.edf` is described by `sub-1_task-sleep_channels.tsv`."""
    match = re.fullmatch(r"(.+)_i?eeg\.\w+", path.name)
    if not match or not (sidecar := path.with_name(f"{match[1]}_channels.tsv")).is_file():
        return channels
    try:
        table = find_table(sidecar, lambda names: names >= {"name", "type"}, lists_names=True)
    except InputError as error:
        log.warning("%s The channels are chosen without it.", error)
        return channels
    if table is None:
        return channels
    name_column = table.find("name") or 0
    type_column = table.find("type") or 0
    types = {cells[name_column].strip(): cells[type_column].strip() for _, cells in table.sample}
    stated = {label: kind for label, kind in types.items() if kind.lower() not in MISSING}
    return [channel._replace(type=stated.get(channel.label, channel.type)) for channel in channels]
