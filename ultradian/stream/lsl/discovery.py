"""Finding LSL streams, deciding whose they are, and keeping a reader on each for as long as it lives."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.delivery import Receiver
from ultradian.stream.lsl.info import RECEIPT_TYPE, StreamId
from ultradian.stream.lsl.inlet import InletReader, Target, WallClock
from ultradian.stream.lsl.liblsl import Scope, load_lsl
from ultradian.stream.lsl.poller import FEW_STREAMS, Poller
from ultradian.stream.packets import check_subject

_POLL_S = 0.1
_FORGET_S = 4.0
_SETTLE_S = 0.6  # a stream is left this long, so that a namesake that is already there shows up too
_RETRY_S = 1.0
_UNREACHABLE_S = 15.0  # longer than a dead stream lingers in the resolver


@dataclass(frozen=True)
class Route:
    """A configured stream: by name, and by source id or host where names repeat."""

    name: str
    target: Target
    source_id: str | None = None
    host: str | None = None

    def matches(self, stream: StreamId) -> bool:
        has_source_id = self.source_id in (None, stream.source_id)
        is_on_host = self.host in (None, stream.host)
        has_signal = stream.signal == self.target.signal or stream.is_untyped
        return stream.name == self.name and has_source_id and is_on_host and has_signal

    def choose(self, streams: Iterable[StreamId]) -> list[StreamId]:
        """A device may give all its sensors one name, so a stream of the right type beats one of an unknown type."""
        fitting = [stream for stream in streams if self.matches(stream)]
        return [stream for stream in fitting if stream.signal] or fitting


class LslSource(threading.Thread):
    """Looks for streams, and starts a reader for each that has a subject.

    Streams that no route claims go to the subject of their name, through `default_target`, if it is given.
    """

    def __init__(
        self,
        scope: Scope,
        routes: Sequence[Route],
        default_target: Callable[[str, str], Target | None] | None,
        receiver: Receiver,
    ) -> None:
        super().__init__(daemon=True, name="lsl-discovery")
        self._lsl = load_lsl(scope)
        self._routes = routes
        self._default_target = default_target
        self._receiver = receiver
        self._clock = WallClock(self._lsl)
        self._poller = Poller()
        self._stopping = threading.Event()
        self._turn = threading.Lock()  # for all that follows
        self._found: list[StreamId] = []
        # All of these are by the stream's uid, which is new each time its sender starts.
        self._readers: dict[str, InletReader] = {}
        self._not_before: dict[str, float] = {}
        self._lost: set[str] = set()
        self._reported: set[str] = set()
        self._failing_since: dict[str, float] = {}

    def stop(self) -> None:
        self._stopping.set()
        self.join()

    def run(self) -> None:
        resolver = self._lsl.ContinuousResolver(forget_after=_FORGET_S)
        self._poller.start()
        while not self._stopping.wait(_POLL_S):
            try:
                self._clock.follow()
                with self._turn:
                    self._update_readers(identify(resolver.results(), known=self._found))
            except Exception as error:
                self._receiver.set_aside("LSL discovery", b"", error)
                self._stopping.wait(_RETRY_S)
        for reader in self._readers.values():
            reader.stopping.set()
        for reader in self._readers.values():
            reader.join(1.0)
        self._poller.stop()

    def reroute(self, routes: Sequence[Route]) -> None:
        """Go by other routes, from any thread. A subject that keeps its stream loses no sample."""
        with self._turn:
            earlier = self._routes
            self._routes = _with_earlier_joiners(routes, earlier)
            self._reported.clear()
            for reader in self._readers.values():
                was_configured = any(route.target in reader.targets for route in earlier)
                reader.retarget(self._new_targets(reader, was_configured))

    def _new_targets(self, reader: InletReader, was_configured: bool) -> list[Target]:
        """With none, the reader ends, and its stream is looked at afresh."""
        stream = reader.stream
        streams = [stream, *(other for other in self._found if other.uid not in self._lost)]
        routes = [route for route in self._routes if route.matches(stream)]
        kept = [route for route in routes if route.target in reader.targets]
        claiming = [route for route in routes if route not in kept and stream in route.choose(streams)]
        added = [route for route in claiming if set(route.choose(streams)) == {stream}]
        if added != claiming:
            self._report_once(stream, "several streams have this name. Set source_id or host to choose one.")
        if kept or claiming or was_configured or self._default_target is None:
            return [route.target for route in (*kept, *added)]
        target = self._default_target(reader.targets[0].subject, reader.targets[0].signal)
        return [target] if target else []

    def _note_end(self, reader: InletReader, now: float) -> None:
        """Say so if a stream goes on being found, but cannot be connected to."""
        stream = reader.stream
        if reader.has_opened:
            self._failing_since.pop(stream.uid, None)
        elif now - self._failing_since.setdefault(stream.uid, now) > _UNREACHABLE_S:
            self._failing_since[stream.uid] = now
            cause = f"it is announced, but does not answer. Does a firewall on {quoted(stream.host)} block LSL's ports?"
            self._receiver.refuse(f"LSL stream {quoted(stream.name)}", cause)

    def _update_readers(self, found: dict[StreamId, Any]) -> None:
        """`found` has liblsl's own record of each stream that is announced just now."""
        now = time.monotonic()
        self._found = list(found)
        uids = {stream.uid for stream in found}
        self._retire_readers(uids, now)
        self._not_before = {uid: self._not_before.get(uid, now + _SETTLE_S) for uid in uids}
        self._lost &= uids
        self._reported &= uids
        self._failing_since = {uid: since for uid, since in self._failing_since.items() if uid in uids}
        # A lost stream lingers in the resolver, and must not pass for a rival of its own restart.
        rivals = [stream for stream in found if stream.uid not in self._lost]
        for stream, info in found.items():
            if stream.uid not in self._readers and now >= self._not_before[stream.uid]:
                self._start_reader(stream, info, rivals)
        self._poller.is_wanted = len(self._readers) > FEW_STREAMS

    def _retire_readers(self, announced_uids: set[str], now: float) -> None:
        """Forget those that have ended, and stop those whose stream is silent and no longer announced."""
        for uid, reader in list(self._readers.items()):
            if not reader.is_alive():
                del self._readers[uid]
                self._not_before[uid] = now + _RETRY_S
                self._lost.add(uid)
                self._note_end(reader, now)
            elif uid not in announced_uids and now - reader.last_data > _FORGET_S:
                reader.stopping.set()

    def _start_reader(self, stream: StreamId, info: Any, rivals: list[StreamId]) -> None:
        """Does nothing if the stream is nobody's."""
        try:
            targets = self._targets(stream, rivals)
            if targets:
                reader = InletReader(self._lsl, info, targets, self._receiver, self._clock, self._poller)
                reader.start()
                self._readers[stream.uid] = reader
        except InputError as error:
            self._report_once(stream, str(error))
        except Exception as error:  # the streams after it must still have their turn
            self._receiver.set_aside(f"LSL stream {quoted(stream.name)}", repr(stream).encode(), error)
            self._not_before[stream.uid] = time.monotonic() + _UNREACHABLE_S

    def _report_once(self, stream: StreamId, cause: str) -> None:
        if stream.uid not in self._reported:
            self._reported.add(stream.uid)
            self._receiver.refuse(f"LSL stream {quoted(stream.name)}", cause)

    def _is_fed(self, target: Target) -> bool:
        """Whether a live reader gives the subject this signal already."""
        return any(
            (other.subject, other.signal, other.axis) == (target.subject, target.signal, target.axis)
            for uid, reader in self._readers.items()
            for other in reader.targets
            if uid not in self._lost and not reader.stopping.is_set()
        )

    def _targets(self, stream: StreamId, rivals: list[StreamId]) -> list[Target]:
        """Whose stream this is. `rivals` are all live streams, any of which may have the same name."""
        routes = [route for route in self._routes if stream in route.choose([stream, *rivals])]
        if routes:
            return self._configured_targets(stream, routes, rivals)
        target = self._discovered_target(stream, rivals)
        return [target] if target and not self._is_fed(target) else []

    def _configured_targets(self, stream: StreamId, routes: list[Route], rivals: list[StreamId]) -> list[Target]:
        """Raises `InputError` if the configuration does not tell this stream from another."""
        for route in routes:
            namesakes = [other for other in route.choose([stream, *rivals]) if other != stream]
            if namesakes and stream.uid in self._lost:
                return []
            if namesakes or self._is_fed(route.target):
                found = listed(f"{each.source_id} on {each.host}" for each in (stream, *namesakes))
                raise InputError(f"several streams have this name: {found}. Set source_id or host to choose one.")
        return [route.target for route in routes]

    def _discovered_target(self, stream: StreamId, rivals: list[StreamId]) -> Target | None:
        """The subject of the stream's name. Namesakes become subjects of their own, such as `name@host`."""
        if stream.signal is None or self._default_target is None:
            return None
        subject = stream.subject
        of_same_signal = [other for other in rivals if other.signal == stream.signal and other != stream]
        namesakes = [other for other in of_same_signal if other.subject == subject]
        if namesakes:
            if stream.uid in self._lost or any(self._is_restart(stream, other) for other in namesakes):
                return None
            subject = f"{subject}@{_distinction(stream, namesakes)}"
        target = self._default_target(check_subject(subject), stream.signal)
        if target and namesakes:
            self._report_once(stream, f"several streams have this name, so this one is the subject {quoted(subject)}.")
        return target

    def _is_restart(self, stream: StreamId, other: StreamId) -> bool:
        """The same device again, while its silent old stream has not yet been given up."""
        reader = self._readers.get(other.uid)
        same = (stream.source_id, stream.host) == (other.source_id, other.host)
        return same and reader is not None and time.monotonic() - reader.last_data > _SETTLE_S


def _with_earlier_joiners(routes: Sequence[Route], earlier: Sequence[Route]) -> list[Route]:
    """A subject whose axes come as three streams keeps the joiner that holds their last samples."""

    def axes_of(subject: str, among: Sequence[Route]) -> list[Route]:
        return [route for route in among if route.target.axis and route.target.subject == subject]

    def streams_of(axes: list[Route]) -> list[tuple[str, str | None, str | None]]:
        return [(route.name, route.source_id, route.host) for route in axes]

    result = [route for route in routes if not route.target.axis]
    for subject in dict.fromkeys(route.target.subject for route in routes if route.target.axis):
        old = axes_of(subject, earlier)
        new = axes_of(subject, routes)
        result += old if streams_of(old) == streams_of(new) else new
    return result


def identify(infos: list[Any], known: Iterable[StreamId] = ()) -> dict[StreamId, Any]:
    """liblsl's records by stream, without our own receipts and any whose text cannot be decoded.

    `known` streams are not read again. Each call into liblsl hands the interpreter to another thread.
    """
    by_uid = {stream.uid: stream for stream in known}
    found = {}
    for info in infos:
        try:
            stream = by_uid.get(info.uid()) or StreamId.of(info)
        except UnicodeError:
            continue
        if stream.type != RECEIPT_TYPE:
            found[stream] = info
    return found


def _distinction(stream: StreamId, others: list[StreamId]) -> str:
    """The most lasting thing that tells a stream from its namesakes."""
    for field in ("source_id", "host"):
        value = str(getattr(stream, field))
        if value and all(value != getattr(other, field) for other in others):
            return value[:48]
    return stream.uid[:8]
