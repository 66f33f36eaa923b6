import contextlib
import json

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.updates import START, analyse
from ultradian import InputError
from ultradian.stream.channels import pick_eeg
from ultradian.stream.labels import judge_channels
from ultradian.stream.mqtt.messages import format_payload, parse_payload, parse_topic

EEG = {"t": START, "rate": 128, "channels": ["C3", "EMG"], "unit": "uV", "samples": [[1.5, 0.2], [1.1, None]]}
GOOD = {
    "eeg": EEG,
    "accel": EEG | {"channels": ["x", "y", "z"], "unit": "g", "samples": [[0, 0, 1]]},
    "counts": {"t": START, "duration": 60, "count": 12},
    "stage": {"t": START, "duration": 30, "stage": "N2"},
    "end": {},
}


@pytest.mark.parametrize("encode", [lambda x: json.dumps(x).encode(), msgspec.msgpack.encode])
def test_json_and_messagepack_are_read_alike(encode):
    packet, _, _ = parse_payload("eeg", encode(EEG | {"samples": [[1.5, np.nan], [np.inf, None]], "extra": 1}))
    assert (packet.t, packet.layout.rate_hz, packet.layout.channels) == (START, 128, ("C3", "EMG"))
    np.testing.assert_equal(packet.values, [[1.5, np.nan], [np.inf, np.nan]])


@pytest.mark.parametrize("signal", GOOD)
def test_what_we_send_is_what_the_manual_says(signal):
    assert json.loads(format_payload(parse_payload(signal, json.dumps(GOOD[signal]).encode())[0])) == GOOD[signal]


@pytest.mark.parametrize(
    ("signal", "changes", "cause"),
    [
        ("eeg", {"rate": 0.5}, "rate must be"),
        ("eeg", {"rate": "fast"}, r"\$.rate"),
        ("eeg", {"samples": []}, "no samples"),
        ("eeg", {"samples": [[1, 2], [3]]}, "differ in length"),
        ("eeg", {"samples": [[1, 2, 3], [4, 5, 6]]}, "3 values, but 2 channels"),
        ("eeg", {"samples": [["1", "2"]]}, r"samples\[0\]\[0\]"),
        ("eeg", {"t": START * 1000}, "milliseconds"),
        ("eeg", {"t": np.nan}, "out of range"),
        ("counts", {"count": -1}, "0 or more"),
        ("counts", {"duration": 0}, "duration"),
        ("stage", {"stage": 2}, "bare numbers"),
        ("stage", {"stage": "dozing"}, "not a known name"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(signal, changes, cause):
    with pytest.raises(InputError, match=cause):
        parse_payload(signal, json.dumps(GOOD[signal] | changes).encode())


@pytest.mark.parametrize(
    ("topic", "cause"), [("ultradian/a/egg", "'eeg'"), ("ultradian/a", "form"), ("ultradian//eeg", "name")]
)
def test_a_bad_topic_is_refused(topic, cause):
    with pytest.raises(InputError, match=cause):
        parse_topic(topic)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
)


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(GOOD)),
    st.dictionaries(st.sampled_from([*EEG, "count", "duration", "stage", "roles"]), ANYTHING, max_size=2),
)
def test_any_field_is_used_or_refused(signal, changes):
    with contextlib.suppress(InputError):
        updates = analyse([parse_payload(signal, json.dumps(GOOD[signal] | changes).encode())[0]])
        assert all(np.isfinite(update["t"]) for update in updates)


@settings(max_examples=200)
@given(
    st.binary(min_size=1, max_size=40)
    | st.just(b"[" * 100_000)
    | st.just(b'{"x":' + b"[" * 100_000)
    | st.just(b"\x81\xa1x" + b"\x91" * 100_000)
)
def test_noise_is_refused(payload):
    with pytest.raises(InputError):
        parse_payload("eeg", payload)


def test_channels_are_chosen_by_label_or_number():
    labels = ["EOG left", "C3", "EEG Fpz-Cz", "Chin EMG", "ECG"]
    judged = judge_channels(labels)
    assert pick_eeg(labels, judged) == ([1, 2], 0, 3)
    assert pick_eeg(labels, judged, ("c3", "1"), emg="5") == ([1, 0], None, 4)
    with pytest.raises(InputError, match=r"no channel 'C4'.*'C3'"):
        pick_eeg(labels, judged, ("C4",))


NUMBER = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**40), 2**40)
TABLE = st.integers(1, 3).flatmap(lambda width: st.lists(st.lists(NUMBER, min_size=width, max_size=width), max_size=5))
NESTED = st.recursive(NUMBER | st.none() | st.sampled_from(["1", "],["]), lambda inner: st.lists(inner, max_size=3))


@settings(max_examples=300)
@given(TABLE | NESTED, st.sampled_from([None, 1]))
def test_any_samples_in_json_are_read_or_refused_as_in_messagepack(samples, indent):
    message = {"t": START, "rate": 128, "samples": samples}

    def outcome(payload):
        try:
            return parse_payload("eeg", payload)[0].values
        except InputError:
            return None

    np.testing.assert_equal(
        outcome(json.dumps(message, indent=indent).encode()), outcome(msgspec.msgpack.encode(message))
    )
