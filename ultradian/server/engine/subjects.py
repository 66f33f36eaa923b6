"""The subjects that this engine works for: how one comes to be, is taken up from the journal, and is let go."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping

from msgspec.structs import replace

from ultradian.errors import InputError, quoted
from ultradian.online.commands import SkipSeq, TurnOff
from ultradian.server.config import Config
from ultradian.server.engine.served import ServedUpdates
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subject.recovery import give_up, recover
from ultradian.server.engine.subject.snapshot import Snapshots
from ultradian.server.journal.deletion.tombstones import is_being_deleted, read_tombstone
from ultradian.server.journal.profiles import Profile, read_profile
from ultradian.server.journal.records import Batch, DamagedStoreError, Journal, digest
from ultradian.server.problems import Problems
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE, Data, End

log = logging.getLogger(__name__)

_OLDEST_RETAINED_S = 600.0
_PLAIN_PROFILE = Profile()
_HUNG = "hung the service, which had to be restarted"


class Subjects(Mapping[str, Subject]):
    """By name, for the engine alone. Other threads read `snapshots` and `profile`."""

    def __init__(self, config: Config, journal: Journal, problems: Problems, served: ServedUpdates | None) -> None:
        self.snapshots = Snapshots()
        self.profiles: dict[str, Profile] = {}
        self._config = config
        self._journal = journal
        self._problems = problems
        self._served = served
        self._by_name: dict[str, Subject] = {}
        self._barred: dict[str, dict[str, str]] = {}  # by subject and estimator, the cause
        self._changed: dict[str, None] = {}  # since their last snapshot. Not a set, so that they keep their order.

    def __getitem__(self, name: str) -> Subject:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def all(self) -> list[Subject]:
        return list(self._by_name.values())

    def profile(self, name: str) -> Profile:
        return self.profiles.get(name, _PLAIN_PROFILE)

    def set_profile(self, name: str, profile: Profile, batch: Batch) -> None:
        if profile != self.profile(name):
            self.profiles[name] = profile
            batch.values.append(profile.as_value(name))

    def note_change(self, name: str) -> None:
        """The subject needs a new snapshot after the next commit."""
        self._changed[name] = None

    def publish_snapshots(self) -> None:
        """Call just after a commit. Only the subjects that have changed are looked at."""
        for name in self._changed:
            subject = self._by_name.get(name)
            if subject:
                self.snapshots.publish(subject.snapshot())
        self._changed.clear()

    def bar(self, name: str, estimator: str) -> None:
        """Keep an estimator that hung the last run from this subject, or the same data would hang this one."""
        self._barred[name] = {estimator: _HUNG}

    def adopt(self, name: str, batch: Batch, on_progress: Callable[[], None]) -> None:
        """Go on with a subject from where the journal ends. A fault in that ends its session, and stops no other."""
        subject = self._new(name)
        recovered = Batch()
        try:
            notice = recover(subject, self._journal, recovered, on_progress)
        except DamagedStoreError:
            raise
        except Exception as error:
            self._problems.add_fault(f"subject {quoted(name)}", "taking up its session", error)
            subject = self._new(name)
            recovered = Batch()
            notice = give_up(subject, self._journal, recovered, "it could not be taken up")
        batch.extend(recovered)
        if notice:
            self._problems.tell(f"subject {quoted(name)}", notice)
        self._begin(subject, time.time(), batch)

    def admit(self, delivery: Delivery, received: float, batch: Batch) -> Subject | None:
        """The subject that is to have a packet, which may be new. None if the packet is not to be used."""
        name = delivery.subject
        packet = delivery.packet
        assert packet
        self.note_change(name)  # even a packet that is left out is counted
        subject = self._by_name.get(name)
        if isinstance(packet, End):
            return subject
        if delivery.retained and received - (packet.t + packet.duration_s) > _OLDEST_RETAINED_S:
            if subject and packet.signal in subject.notes.signals:
                return subject  # which counts it as a duplicate
            self._problems.add(f"subject {quoted(name)}", "an old retained message is left out. Do not retain data.")
            return None
        if (subject is None or subject.pipeline.session is None) and self._is_barred_by_deletion(
            delivery, packet, received
        ):
            return None
        if subject is None:
            most = self._config.file.limits.subjects
            if len(self._by_name) > most:  # one of them is the service itself
                raise InputError(f"there are already {most} subjects. Raise limits.subjects.")
            log.info("New subject %r.", name)
            subject = self._new(name)
            self._begin(subject, received, batch)
        return subject

    def _is_barred_by_deletion(self, delivery: Delivery, packet: Data, received: float) -> bool:
        """For the first packet under a name. A bed is used again, but what was on its way belongs to the deleted."""
        origin = f"subject {quoted(delivery.subject)}"
        tombstone = read_tombstone(self._journal, digest(delivery.subject))
        if tombstone is None:
            return False
        is_sent_again = (delivery.retained or delivery.redelivered) and packet.t <= tombstone.time
        if is_sent_again or received <= tombstone.time:
            self._problems.add(origin, "it has been deleted, so data from before that are left out.")
        elif is_being_deleted(self._journal, delivery.subject):
            self._problems.add(origin, "it is being deleted, and new data are left out until that is done.")
        else:
            self._problems.tell(origin, "a subject of this name was deleted. New data have come, and are recorded.")
            return False
        return True

    def forget(self, name: str) -> None:
        del self._by_name[name]
        self.snapshots.withdraw(name)
        self.profiles.pop(name, None)

    def check_config(self, edited: Config) -> None:
        """Raises `InputError` if the settings do not suit the species that some sender has stated."""
        for subject in self.all():
            edited.settings(subject.name, subject.notes.setup.sender.species)

    def follow_config(self, subject: Subject, batch: Batch, now: float | None = None) -> None:
        """A subject whose table has been taken out keeps its group, which its recordings still belong to."""
        name = subject.name
        subject.follow_config(now or time.time(), batch)
        profile = self.profile(name)
        group = self._config.subject(name).group
        has_own_table = name in self._config.file.subjects
        if name != SERVICE and (has_own_table or not profile.has_own_table):
            self.set_profile(name, replace(profile, group=group, has_own_table=has_own_table and bool(group)), batch)

    def _new(self, name: str) -> Subject:
        return Subject(name, self._config, self._problems, self._barred.get(name, {}), self.note_change)

    def _begin(self, subject: Subject, now: float, batch: Batch) -> None:
        """Bring a new or recovered subject into line with the last run and the configuration, and add it."""
        tombstone = read_tombstone(self._journal, digest(subject.name))
        if tombstone and subject.seq < tombstone.seq:
            subject.record(SkipSeq(tombstone.seq), now, batch)
        if self._served:
            served = self._served.before_start(subject.name, subject.seq)
            subject.served_seq = served.seq
            if not served.repeatable:
                subject.skip_served(now, batch)
        if subject.pipeline.in_session:
            for estimator, cause in self._barred.get(subject.name, {}).items():
                subject.record(TurnOff(estimator, cause), now, batch)
        self.profiles[subject.name] = read_profile(self._journal, subject.name)
        self.follow_config(subject, batch, now)
        self._by_name[subject.name] = subject
        self.note_change(subject.name)
