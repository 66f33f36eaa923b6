"""What `train` learns from in a store: the sessions that a person has scored or corrected."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from ultradian.cli.recordings.members import Choice, StoredMember
from ultradian.cli.recordings.stored import review_of, view_of
from ultradian.errors import InputError, quoted
from ultradian.offline.cohort.members import Member
from ultradian.offline.training import sources
from ultradian.offline.training.nights import Night, measure_recording
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.server.views.stored_eeg import clock_at
from ultradian.stream.channels import Selector
from ultradian.stream.packets import Samples, Scored, check_packet

log = logging.getLogger(__name__)


def scored_members(choice: Choice) -> list[Member]:
    """The files or the cohort that were named, or else the store's sessions with a correction or a scorer's stages.

    A session that is named counts as reviewed, even if it has neither.
    """
    if choice.cohort or not choice.data:
        return choice.members()
    is_named = choice.session not in (None, "all")
    candidates = replace(choice, everyone=True, session="latest" if choice.session == "latest" else "all").members()
    species = choice.inputs.species and choice.inputs.species.strip().lower()
    members: list[Member] = []
    model_s = 0.0
    total_s = 0.0
    for member in candidates:
        assert isinstance(member, StoredMember)
        stored = member.open()
        if choice.session not in (None, "all", "latest", stored.session.id):
            continue
        if species and stored.settings.species != species:
            continue
        source_s = review_of(stored).source_s()
        if source_s["given"] or source_s["correction"] or (is_named and source_s["model"]):
            log.info("Learning from session %s of %r.", stored.session.id, member.subject)
            members.append(member)
            model_s += source_s["model"]
            total_s += sum(source_s.values())
    if not members:
        raise InputError(
            f"{choice.data}: no session that fits has a correction or a scorer's stages. Correct one in the "
            "dashboard, or name one that you have reviewed with --subject and --session."
        )
    if len({member.settings().species for member in members}) > 1:
        raise InputError(f"{choice.data}: its scored sessions are of several species. Choose one with --species.")
    if model_s:
        log.warning(
            "%.0f%% of these stages are the model's own, which nobody changed. They are taken as right, so the "
            "held-out figures mean agreement with a person only if those epochs were reviewed too.",
            100 * model_s / total_s,
        )
    return members


def night_of_member(member: Member) -> Night:
    """The stager's features, with the scorer's stages of files or the current hypnogram of a stored session."""
    if not isinstance(member, StoredMember):
        return sources.night_of_member(member)
    stored = member.open()
    eeg = _usable_eeg(stored)
    first = next(eeg, None)
    if first is None:
        raise InputError(
            f"session {stored.session.id} of {quoted(member.subject)} has no EEG, or that is pruned (keep_raw_days)."
        )
    # If the first packets are pruned, the sender's clock may have drifted by the time of those that are left.
    clock = clock_at(view_of(stored), first.t - stored.session.start)
    stages = (Scored(clock + epoch.start, epoch.duration_s, epoch.stage) for epoch in review_of(stored).epochs)
    return measure_recording(member.subject, stored.settings, chain(stages, [first], eeg))


def _usable_eeg(stored: StoredRecording) -> Iterator[Samples]:
    """The journal also keeps the packets that the monitor refused."""
    select = Selector(stored.settings.eeg)
    timeline = stored.settings.new_timeline()
    for packet in stored.packets(0):
        if isinstance(packet, Samples) and packet.signal == "eeg":
            try:
                check_packet(packet)
                if rate_hz := select(packet).layout.rate_hz:
                    timeline.check_rate("eeg", rate_hz)
            except InputError:
                continue
            yield packet
