"""Which channels are the lead, the EOG and the EMG, in montages as data sets and devices label them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ultradian
from tests.support.updates import START, noise
from ultradian.errors import InputError
from ultradian.stream.channels import EegChannels, select
from ultradian.stream.lsl.info import Description, StreamId
from ultradian.stream.lsl.inlet import Target, part_of_stream
from ultradian.stream.mqtt.messages import format_payload, parse_payload
from ultradian.stream.packets import Layout, Samples

# labels, and the lead, EOG and EMG
MONTAGES = {
    "AASM": ("E1-M2|E2-M2|F4-M1|C4-M1|O2-M1|Chin1-Chin2|LAT|RAT|ECG", "C4-M1|E1-M2|Chin1-Chin2"),
    "right eye first": ("ROC-A1|LOC-A2|O1A2|C3A2|EMG LAT|EMG RAT", "C3A2|LOC-A2|"),
    "Sleep-EDF": (
        "EEG Fpz-Cz|EEG Pz-Oz|EOG horizontal|Resp oro-nasal|EMG submental",
        "EEG Fpz-Cz|EOG horizontal|EMG submental",
    ),
    "SHHS": ("SaO2|H.R.|EEG(sec)|ECG|EMG|EOG(R)|EOG(L)|EEG|THOR RES|POSITION", "EEG(sec)|EOG(L)|EMG"),
    "MESA": ("EKG|EOG-L_Off|EEG1_Off|EOG-L|EOG-R|EMG|EEG1|Pres|Leg", "EEG1|EOG-L|EMG"),
    "UCD": ("Lefteye|RightEye|EMG|C3A2|C4A1|ECG|SpO2|Sound|Left leg", "C3A2|Lefteye|EMG"),
    "TUH": ("EEG A1-REF|EEG EKG1-REF|EEG ROC-REF|EEG LOC-REF|EEG FP1-REF|EEG CZ-REF", "EEG CZ-REF|EEG LOC-REF|"),
    "referential": ("M1|M2|E2|E1|Fp1|ChinL|ChinR|Leg EMG", "Fp1|E1|ChinL"),
    "leg only": ("Cz|EMG Tibialis L", "Cz||"),
    "chin and legs": ("EMG Leg L|EMG Leg R|EMG Chin|EEG C4-M1", "EEG C4-M1||EMG Chin"),
    "German": ("EOGr:A1|EOGl:A2|EMG Bein|EMG Kinn|C4:A1|Thorax", "C4:A1|EOGl:A2|EMG Kinn"),
    "Emotiv": ("EEG.Counter|EEG.Interpolated|CQ.AF3|POW.AF3.Theta|EEG.RawCq|EEG.AF3", "EEG.AF3||"),
    "Mind Monitor": ("Delta_TP9|HSI_TP9|AUX_RIGHT|Accelerometer_X|RAW_TP9", "RAW_TP9||"),
    "Unicorn": ("Counter|Battery Level|Validation Indicator|Gyroscope X|EEG 1", "EEG 1||"),
    "EGI net": ("E1|E2|E3|E4", "E1||"),
    "channels counted from 0": ("C0|C1|C2|C3", "C0||"),
    "BioSemi": ("A1|A2|A3|B3|C3|Status", "A1||"),
    "whole words": ("Temp|Temporal left|Machine", "Temporal left||"),
    "posterior": ("Pos|Posterior cortex", "Posterior cortex||"),
    "oxygen": ("SpO2|EtCO2|O2 Sat|O2-M1", "O2-M1||"),
    "occipital in a sleep study": ("Flow|SpO2|LOC|O2", "O2|LOC|"),
    "motor cortex": ("EEG M1|EEG V1|EMG", "EEG M1||EMG"),
    "rats": ("Rat1 EEG|Rat1 EMG|Rat2 EEG|Rat2 EMG", "Rat1 EEG||"),
    "vertical eye": ("VEOG|HEOG|Fz|Fz-Cz|Cz-Oz", "Cz-Oz|HEOG|"),
}


def selected(labels, **choice):
    layout = Layout(100.0, tuple(labels), ("uV",) * len(labels))
    return select(Samples("eeg", START, layout, np.arange(len(labels))[None]), EegChannels(**choice))


def lead_eog_emg(layout):
    eog = layout.channels[layout.eog_column] if layout.has_eog else ""
    return "|".join((layout.channels[0], eog, layout.channels[-1] if layout.has_emg else ""))


@pytest.mark.parametrize("name", MONTAGES)
def test_montages(name):
    labels, expected = MONTAGES[name]
    packet = selected(labels.split("|"))
    assert lead_eog_emg(packet.layout) == expected
    assert [labels.split("|")[int(column)] for column in packet.values[0]] == list(packet.layout.channels)


@pytest.mark.parametrize("labels", ["E1-M2|E2-M2", "A1|A2", "LOC|Chin|ECG", "Counter|Timestamp", "x|y|z", "-"])
def test_without_eeg_the_user_is_asked(labels):
    with pytest.raises(InputError, match="Name the one to use"):
        selected(labels.split("|"))


def test_the_user_has_the_last_word():
    labels = ["E1", "E2", "Fp1", "C3", "Chin", "Leg EMG"]
    assert lead_eog_emg(selected(labels, channels="Fp1", eog=2, emg="leg emg").layout) == "Fp1|E2|Leg EMG"
    assert selected(labels, eog="none", emg="None").layout.channels == ("C3", "Fp1")
    assert selected(labels, bipolar=("C3", "Fp1")).values.tolist() == [[1, 0, 4]]
    with pytest.raises(InputError, match="both EEG and EOG"):
        selected(labels, channels="E1", eog="E1")


def test_two_people_on_one_amplifier_do_not_get_each_others_eyes_or_chin():
    labels = [f"Bed{bed} {name}" for bed in (1, 2) for name in ("C3", "LOC", "Chin")]
    assert selected(labels, channels="Bed2 C3").layout.channels == ("Bed2 C3",)


WORDS = st.sampled_from([label for labels, _ in MONTAGES.values() for label in labels.split("|")])


@given(st.lists(WORDS | st.text(min_size=1, max_size=12), min_size=1, max_size=8, unique=True))
def test_a_choice_survives_being_sent_on_and_chosen_again(labels):
    try:
        first = selected(labels)
    except InputError:
        return
    sent = parse_payload("eeg", format_payload(first))[0]
    again = select(sent, EegChannels())
    assert (again.layout.roles, again.values.tolist()) == (first.layout.roles, first.values.tolist())


@pytest.mark.parametrize(
    ("channels", "choice", "expected"),
    [
        ("E1:EEG Fp1:EEG C4:EEG", {}, "C4|E1|"),
        ("Fp1:EEG C4:EEG EXG1:EOG EXG2:EMG", {}, "C4|EXG1|EXG2"),
        ("Fp1:EEG C4:EEG EXG1:EOG EXG2:EMG", {"channels": "Fp1"}, "Fp1|EXG1|EXG2"),
        ("Fp1:EEG C4:EEG EXG1:EOG EXG2:EOG", {"channels": "C4", "eog": 4}, "C4|EXG2|"),
        ("a:EOG b:ECG c:", {}, "c|a|"),
        ("Cz:EEG 2:Misc Leg:EMG", {}, "Cz||"),
    ],
)
def test_the_types_in_an_lsl_description(channels, choice, expected):
    pairs = [channel.split(":") for channel in channels.split()]
    xml = "".join(f"<channel><label>{label}</label><type>{kind}</type></channel>" for label, kind in pairs)
    stream = StreamId("amp", "EEG", "", "", "", 100.0, len(pairs), False)
    description = Description.of(stream, f"<info><desc><channels>{xml}</channels></desc></info>")
    settings = EegChannels(**choice)
    _, layout, columns = part_of_stream(Target("bed", "eeg", columns=settings), description)
    packet = select(Samples("eeg", START, layout, np.arange(len(pairs))[None][:, columns]), settings)
    assert lead_eog_emg(packet.layout) == expected
    assert [pairs[int(column)][0] for column in packet.values[0]] == list(packet.layout.channels)


def test_a_role_in_an_mqtt_message_makes_an_eog():
    message = {"t": START, "rate": 100, "roles": ["eog", "emg", "eeg"], "samples": [[1, 2, 3]]}
    packet = select(parse_payload("eeg", json.dumps(message).encode())[0], EegChannels())
    assert (packet.layout.roles, packet.values.tolist()) == (("eeg", "eog", "emg"), [[3, 1, 2]])


def test_an_eog_changes_no_measure_of_the_eeg():
    eeg = noise(64, 100)
    alone = ultradian.Pipeline(stages="given").feed_eeg(eeg, 100, channels=["C3"])
    beside = ultradian.Pipeline(stages="given").feed_eeg(np.hstack((0 * eeg, eeg)), 100, channels=["LOC", "C3"])
    assert {update.kind for update in alone} >= {"ratio", "fractal"}
    assert beside == alone
