import json

import numpy as np
import pytest

from ultradian.online.settings import Settings
from ultradian.server.journal.stored_settings import changed_settings, read_settings, settings_json
from ultradian.stream.channels import select
from ultradian.stream.packets import Layout, Samples


@pytest.mark.parametrize(
    ("labels", "then", "now"),
    [
        ("EOG Fp1 C3 Chin", "Fp1 C3 Chin", "C3 Fp1 EOG Chin"),
        ("E1 E2 EEG1 EMG1 EMG2", "EEG1 E1 E2", "EEG1 E1"),
        ("M1 Fz", "M1 Fz", "Fz"),
    ],
)
def test_a_session_of_the_first_release_keeps_its_channels_and_goes_on(labels, then, now):
    today = settings_json(Settings())
    values = json.loads(today)
    del values["eeg"]["eog"]
    stored = read_settings(json.dumps(values))
    names = tuple(labels.split())
    packet = Samples("eeg", 0.0, Layout(100.0, names, ("uV",) * len(names)), np.zeros((1, len(names))))
    assert select(packet, stored.eeg).layout.channels == tuple(then.split())
    assert select(packet, read_settings(today).eeg).layout.channels == tuple(now.split())
    assert changed_settings(stored, Settings()) == []
