"""The contract that every measure keeps, tried on a simulated subject."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from ultradian.offline.recorded import read_sessions
from ultradian.offline.reference.batch import BatchSession
from ultradian.offline.reference.session import reference_of
from ultradian.offline.validation.parity import parity
from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.measure import Measure
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.registry import all_measures, build_estimators, update_classes
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream import codec
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.packets import Data, End, Samples

type Rows = list[dict[str, Any]]

_START = 1767654000.0
_GAP_START_S = 1000.5  # within a window, an epoch and a bin
_GAP_END_S = 1013.0
_AFTER_MEMORY_S = 800.0  # how much is simulated beyond the gap's start and the measure's memory
_USUAL_PACKET_S = 30.0
_ODD_PACKETS_S = (1.3, 613.0)
_RESTORE_EVERY_PACKETS = 7
_LAPS = 6
_STATE_GROWTH = 1.05
_STATE_SLACK_BYTES = 1200


def check_measure(measure: Measure, *others: Measure, rate_hz: float = 128.0, **settings: Any) -> None:
    """Check that a measure is fit to run live for weeks. It need not be installed. This takes some seconds.

    The simulated subject has EEG, wrist acceleration and stages, with an artefact, a missing sample and a gap.

    - It gives updates, only of the kinds that it names, and each kind in order of time.
    - The length of the packets changes no update.
    - Saving and restoring `state` changes no update.
    - A gap leaks nothing: from `memory_s` after its start, no update depends on the data before it.
    - The size of `state` is bounded.
    - The updates equal the batch reference's, as `ultradian validate` will require.

    Parameters
    ----------
    measure, *others
        The measure, and any more that are to be checked in the same runs.
    rate_hz
        The rate of the simulated EEG.
    **settings
        The subject's settings, as `Pipeline` takes them.

    Raises
    ------
    AssertionError
        With a line for each part of the contract that is broken.
    """
    trial = _Trial((measure, *others), rate_hz, {"timezone": "UTC", "stages": "given"} | settings)
    checks = (
        trial.check_updates,
        trial.check_packet_length,
        trial.check_restoring,
        trial.check_gap,
        trial.check_state_size,
        trial.check_reference,
    )
    faults = [fault for check in checks for fault in check()]
    if faults:
        raise AssertionError("\n".join(faults))


class _Trial:
    """Runs the checked measures beside all the others. Each `check_` method yields the faults that it finds."""

    def __init__(self, checked: Sequence[Measure], rate_hz: float, settings: dict[str, Any]) -> None:
        self._checked = checked
        self._measures = {measure.name: measure for measure in (*all_measures(), *checked)}
        self._kinds = {kind for measure in checked for kind in measure.kinds}
        self._rate_hz = rate_hz
        self._settings = Settings.parse(settings, "check_measure")
        self._length_s = round(_GAP_START_S + max(measure.memory_s or 0.0 for measure in checked) + _AFTER_MEMORY_S)
        self._signals = self._simulate(seed_before_gap=2)
        self._usual = self._run(self._packets(_USUAL_PACKET_S))

    def check_updates(self) -> Iterator[str]:
        times: dict[tuple[Any, ...], list[float]] = defaultdict(list)
        for update in self._usual:
            times[update["kind"], *(update.get(name) for name in ("signal", "channel", "source"))].append(update["t"])
        given = {kind for kind, *_ in times}
        for measure in self._checked:
            if not given & set(measure.kinds):
                yield f"{measure.name} gives no update in {self._length_s} s, so nothing else can be checked."
        for kind in sorted(given - self._kinds - set(update_classes())):
            yield f"Updates of kind {kind} are given, but no measure names their class in `updates`."
        for kind in sorted({kind for (kind, *_), own in times.items() if kind in self._kinds and own != sorted(own)}):
            yield f"Updates of kind {kind} do not come in order of t."

    def check_packet_length(self) -> Iterator[str]:
        for packet_s in _ODD_PACKETS_S:
            updates = self._run(self._packets(packet_s))
            yield from _differences(updates, self._usual, self._kinds, f"with packets of {packet_s:g} s")

    def check_restoring(self) -> Iterator[str]:
        updates = self._run(self._packets(_USUAL_PACKET_S), restores=True)
        yield from _differences(updates, self._usual, self._kinds, "after a restart, so not all is kept in `state`")

    def check_gap(self) -> Iterator[str]:
        """Amplitude rejection is off, since it remembers the lead's scale through a gap on purpose."""
        settings = self._settings.model_copy(update={"keep_artefacts": True})
        other_past = self._simulate(seed_before_gap=3)
        runs = [self._run(self._packets(_USUAL_PACKET_S, signals), settings) for signals in (self._signals, other_past)]
        for kind in sorted(self._kinds):
            memories_s = [measure.memory_s for measure in self._measures.values() if kind in measure.kinds]
            if None not in memories_s:
                since_s = _GAP_START_S + max(memory_s or 0.0 for memory_s in memories_s)
                first, second = ([update for update in run if update["t"] > since_s] for run in runs)
                yield from _differences(first, second, {kind}, "with other data before a gap, so it leaks through gaps")

    def check_state_size(self) -> Iterator[str]:
        pipeline = self._new_pipeline(self._settings)
        sizes: dict[str, list[int]] = defaultdict(list)
        packets = list(self._packets(_USUAL_PACKET_S))
        lap_s = _USUAL_PACKET_S * 2 * math.ceil(self._length_s / _USUAL_PACKET_S / 2)  # whole epochs of any species
        for lap in range(_LAPS):
            for packet in packets:
                pipeline.feed(replace(packet, t=packet.t + lap * lap_s))
            for name, estimator in pipeline.estimators.items():
                sizes[name].append(len(codec.encode(estimator.state)))
        for measure in self._checked:
            early_bytes = max(sizes[measure.name][: _LAPS // 2], default=0)
            late_bytes = max(sizes[measure.name][-1:], default=0)
            if late_bytes > _STATE_GROWTH * early_bytes + _STATE_SLACK_BYTES:
                yield f"The state of {measure.name} keeps growing: from {early_bytes} to {late_bytes} bytes."

    def check_reference(self) -> Iterator[str]:
        (recorded,) = read_sessions(self._packets(_USUAL_PACKET_S), self._settings)
        session = BatchSession(recorded, self._settings)
        sharing_a_kind = [measure for measure in self._measures.values() if self._kinds & set(measure.kinds)]
        expected = [row for measure in sharing_a_kind for row in reference_of(measure, session)]
        yield from _differences(self._usual, expected, self._kinds, "from the batch reference")

    def _simulate(self, seed_before_gap: int) -> list[list[Data]]:
        """Each signal's packets. After the gap they are always the same."""
        species = self._settings.species
        before, after = (
            SimulatedSubject(species, _START, self._length_s, seed, rate_hz=self._rate_hz)
            for seed in (seed_before_gap, 2)
        )
        wrist_before, wrist_after = (
            SimulatedSubject("human", _START, self._length_s, seed, held_stage="N2", wrist_period_min=9)
            for seed in (seed_before_gap, 2)
        )
        eeg = [_stretch(before.signal("eeg"), 0, _GAP_START_S), _stretch(after.signal("eeg"), _GAP_END_S, None)]
        eeg[0].values[round(300 * self._rate_hz) :][:50, 0] += 9000
        eeg[0].values[round(500 * self._rate_hz), 0] = np.nan
        accel = [
            _stretch(wrist_before.signal("accel"), 0, _GAP_START_S),
            _stretch(wrist_after.signal("accel"), _GAP_END_S, None),
        ]
        stages = [epoch for epoch in before.signal("stage") if epoch.t + epoch.duration_s <= _START + _GAP_START_S]
        stages += [epoch for epoch in after.signal("stage") if epoch.t >= _START + _GAP_END_S]
        return [[*eeg], [*accel], [*stages]]

    def _packets(self, packet_s: float, signals: list[list[Data]] | None = None) -> Iterator[Data]:
        return interleave([rechunk(signal, packet_s) for signal in signals or self._signals])

    def _new_pipeline(self, settings: Settings) -> SubjectPipeline:
        def build(chosen: Settings, clock: SessionClock) -> dict[str, Estimator[Any]]:
            return build_estimators(chosen, clock, self._measures.values())

        return SubjectPipeline("simulated", settings, build)

    def _run(self, packets: Iterable[Data], settings: Settings | None = None, restores: bool = False) -> Rows:
        pipeline = self._new_pipeline(settings or self._settings)
        updates = []
        for number, packet in enumerate(packets, 1):
            updates += pipeline.feed(packet)
            if restores and number % _RESTORE_EVERY_PACKETS == 0:
                saved = pipeline.save()
                pipeline = self._new_pipeline(pipeline.settings)
                pipeline.restore(saved)
        updates += pipeline.feed(End())
        return [update.to_dict() for update in updates]


def _stretch(packets: Iterable[Data], start_s: float, end_s: float | None) -> Samples:
    """A copy of part of a sampled signal, as one packet."""
    parts = [packet for packet in packets if isinstance(packet, Samples)]
    rate_hz = parts[0].layout.rate_hz
    first = round(start_s * rate_hz)
    stop = None if end_s is None else round(end_s * rate_hz)
    values = np.concatenate([part.values for part in parts])[first:stop]
    return replace(parts[0], t=parts[0].t + first / rate_hz, values=values)


def _differences(found: Rows, expected: Rows, kinds: set[str], circumstance: str) -> Iterator[str]:
    found = [update for update in found if update["kind"] in kinds]
    expected = [update for update in expected if update["kind"] in kinds]
    for kind, entry in parity(found, expected)["kinds"].items():
        if first := entry["first_mismatch"]:
            example = f"at t = {first['t']:g}, {first['field']} is {first['live']} against {first['twin']}"
            yield f"Updates of kind {kind} differ {circumstance}: {example}."
