"""The stager for people. It joins our own model, that model's view from the previous night, and YASA's classifier."""

from collections.abc import Callable, Iterator, Sequence

import msgspec

from ultradian.online.estimator import PAUSE, Estimator
from ultradian.online.staging.decision import Evidence, Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human.blending import join_yasa
from ultradian.online.staging.human.features import STAGES as STAGES
from ultradian.online.staging.human.features import Context, Norms
from ultradian.online.staging.human.measures import measure
from ultradian.online.staging.human.model import HumanModel as HumanModel
from ultradian.online.staging.human.notices import Notices
from ultradian.online.staging.human.yasa.opinion import CausalYasa, Opinion, measure_readable
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED
from ultradian.updates import Quality

_NIGHT_SLEEP_EPOCHS = 240  # a session with less than 2 h of sleep is no guide to the next


def ensemble_name(own_name: str, yasa_roles: Sequence[str]) -> str:
    """Such as `human-stager+yasa-eeg-eog`, or our own model's name where it decides alone."""
    return "-".join((f"{own_name}+yasa", *yasa_roles)) if yasa_roles else own_name


class NightSummary(msgspec.Struct):
    """What one night's EEG was like. It is carried over to the next session, and so is a stored format."""

    lead: tuple[str, str | None]
    norms: Norms
    yasa_percentiles: Array | None


class LeadState(msgspec.Struct):
    """What is remembered of this session's lead. Another lead starts it afresh, since its powers cannot be compared."""

    lead: tuple[str, str | None]  # the channel's name and unit
    previous_night: NightSummary | None
    context: Context = msgspec.field(default_factory=Context)
    previous_context: Context | None = None  # fixed at the previous night's norms
    yasa: CausalYasa = msgspec.field(default_factory=CausalYasa)
    sleep_epochs: int = 0
    in_rem: bool = False
    main_in_rem: bool = False  # by our main model alone


class HumanState(msgspec.Struct):
    """What the stager remembers. Only `night`, the latest that is known, outlasts the session."""

    night: NightSummary | None = None
    present: LeadState | None = None
    notices: Notices | None = None


class HumanStager(Estimator[HumanState]):
    """Scores each 30 s epoch as W, N1, N2, N3 or REM, from that epoch and those before it."""

    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: Callable[[], HumanModel], name: str) -> None:
        self._name = name
        self._load_model = model  # called with the first epoch, since many subjects never send EEG
        self.state = HumanState()

    def carry_over(self) -> HumanState:
        return HumanState(self.state.night)

    def inherit(self, earlier: HumanState) -> None:
        self.state = HumanState(earlier.night)

    def update(self, epoch: EegEpoch) -> Iterator[Guess | Quality | None]:
        present = self._state_of((epoch.layout.channels[0], epoch.layout.units[0]))
        if epoch.eeg is None:
            present.in_rem = False
            present.main_in_rem = False
            seen = present.context.epochs
            warming_up = not seen or seen <= self._load_model().warm_up_epochs
            yield Guess(epoch.end_s, epoch.duration_s, UNSCORED, None, warming_up, None, self._name)
            return

        model = self._load_model()
        measures = measure(epoch.eeg)
        yield PAUSE
        (main,), own = model.main_and_started(measures[None], present.context)
        previous = present.previous_night
        if previous and not present.context.resembles(previous.norms):
            previous = None
        if previous:
            present.previous_context = present.previous_context or Context.fixed_at(previous.norms)
            own = model.with_previous_night(own, measures[None], present.context, present.previous_context)
        opinion = None
        yield PAUSE
        if model.yasa_weight:
            measured = measure_readable(epoch)
            yield PAUSE
            percentiles = previous.yasa_percentiles if previous else None
            opinion = present.yasa.opinion(epoch.layout, measured, own[0], percentiles)
            yield PAUSE
        (probabilities,) = join_yasa(own, opinion.probabilities[None], model.yasa_weight) if opinion else own
        decision = model.joined_decision if opinion else model.decision

        choice = decision.choose(probabilities, present.in_rem)
        main_stage = STAGES[model.decision.choose(main, present.main_in_rem)]
        present.in_rem = STAGES[choice] == "REM"
        present.main_in_rem = main_stage == "REM"
        self._note_night(STAGES[choice], present)
        yield from self._notices(epoch, measures, opinion, present)
        yield Guess(
            end_s=epoch.end_s,
            duration_s=epoch.duration_s,
            stage=STAGES[choice],
            confidence=decision.calibrated(probabilities[choice]),
            warming_up=present.context.epochs <= model.warm_up_epochs,
            probabilities=dict(zip(STAGES, probabilities.tolist(), strict=True)),
            model=ensemble_name(self._name, opinion.roles if opinion else ()),
            evidence=Evidence(main_stage, main, measures),
        )

    def _state_of(self, lead: tuple[str, str | None]) -> LeadState:
        state = self.state
        if state.present is None or state.present.lead != lead:
            state.present = LeadState(lead, state.night if state.night and state.night.lead == lead else None)
        return state.present

    def _note_night(self, stage: str, present: LeadState) -> None:
        """The summary is renewed in N2 alone, so that the day after the night does not replace it."""
        if stage != "W":
            present.sleep_epochs += 1
        if stage == "N2" and present.sleep_epochs >= _NIGHT_SLEEP_EPOCHS and not present.yasa.clock.is_up:
            channel = present.yasa.channels.get("eeg")
            percentiles = channel.context.percentiles if channel else None
            self.state.night = NightSummary(present.lead, present.context.norms(), percentiles)

    def _notices(
        self, epoch: EegEpoch, measures: Array, opinion: Opinion | None, present: LeadState
    ) -> Iterator[Quality]:
        if self.state.notices is None:
            self.state.notices = Notices()
        channel = present.yasa.channels.get("eeg")
        yield from self.state.notices.of_lead(epoch, measures, bool(channel and channel.amplitude.is_outside))
        if opinion:
            yield from self.state.notices.of_eog_and_emg(epoch, opinion)
