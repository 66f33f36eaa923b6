"""The settings of the timeline."""

from pydantic import Field

from ultradian.stream.settings import Duration, Frozen


class TimingSettings(Frozen):
    """How packets are put in order, and when a hole becomes a gap."""

    tolerance_s: Duration = Field(
        default=0.1, description="A packet stamped within this many seconds of its expected time continues the signal."
    )
    reorder_s: Duration = Field(
        default=2.0, description="After a hole, missing packets are awaited until this many seconds of data have come."
    )
    confirm_jump_s: Duration = Field(
        default=600.0, description="A jump ahead by more seconds than this counts only once a second packet agrees."
    )
