"""When the EEG's channels have been bad, or good again, for long enough to say so."""

from ultradian.online.rules.state import AlertState, BadLead, Raise, Resolve
from ultradian.updates import Quality

BAD_FOR_S = 60.0
GOOD_FOR_S = 30.0
_AFTER_A_GAP_S = 10.0
_MOST_NAMED = 8
_KEY = "leads"
_FAULTS = {
    "flat": "flat",
    "railed": "on the rail",
    "mains": "swamped by mains hum",
    "missing": "sending no values",
}


def note_condition(state: AlertState, channel: str, change: Quality) -> None:
    lead = state.leads.get(channel)
    if change.condition in _FAULTS:
        bad_since_s = lead.bad_since_s if lead else change.start
        state.leads[channel] = BadLead(bad_since_s, _FAULTS[change.condition])
    elif lead and lead.good_since_s is None:
        lead.good_since_s = change.start


def judge_leads(state: AlertState, t: float) -> Raise | Resolve | None:
    """What is to become of `bad-lead` at the end of a window. One alert stands for all channels."""
    is_in_gap = state.gap_end_s is not None and t < state.gap_end_s + _AFTER_A_GAP_S
    faults = []
    for channel, lead in list(state.leads.items()):
        if is_in_gap:  # a silent sender is no bad lead
            lead.bad_since_s = max(lead.bad_since_s, t)
        if lead.good_since_s is None:
            if t - lead.bad_since_s >= BAD_FOR_S:
                faults.append(f"{channel} is {lead.fault}")
        elif t - lead.good_since_s >= GOOD_FOR_S:
            del state.leads[channel]
    if faults:
        return Raise(_KEY, "bad-lead", "warning", f"{', '.join(faults[:_MOST_NAMED])}.", "eeg")
    return None if state.leads else Resolve(_KEY)
