"""What `run` says on standard error when it is done."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from ultradian.offline.analyses.wording import counted, describe_sleep, duration, percent, stage_word
from ultradian.offline.trials import Trial, read_trials
from ultradian.online.current_hypnogram import ReviewBuilder
from ultradian.online.settings import Settings
from ultradian.online.summary.statistics import sleep_statistics
from ultradian.updates import Alert, Gap, Ratio, Trigger, Update


class ClosingSummary:
    """Takes the updates as they pass, and keeps only counts, the hypnograms and the trials of the named `triggers`."""

    def __init__(self, settings: Settings, triggers: Sequence[str] = ()) -> None:
        self._settings = settings
        self._kinds: Counter[str] = Counter()
        self._alerts: Counter[str] = Counter()
        self._gaps_s: Counter[str] = Counter()
        self._bad_windows = 0
        self._hypnograms: dict[str, ReviewBuilder] = {}  # by session
        self._triggers = triggers
        self._trial_changes: dict[str, list[Trigger]] = defaultdict(list)  # by session

    def add(self, updates: Iterable[Update]) -> None:
        for update in updates:
            kind = update.kind
            self._kinds[kind] += 1
            if isinstance(update, Ratio):
                self._bad_windows += update.ratio is None
            elif isinstance(update, Alert) and update.state == "firing":
                self._alerts[update.name] += 1
            elif isinstance(update, Gap):
                self._gaps_s[update.signal] += round(update.end - update.start)
            elif isinstance(update, Trigger):
                self._trial_changes[update.session].append(update)
            if kind in ReviewBuilder.kinds:
                if update.session not in self._hypnograms:
                    self._hypnograms[update.session] = ReviewBuilder(self._settings.stage_epoch_s)
                self._hypnograms[update.session].add(update)

    def lines(self) -> Iterator[str]:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self._kinds.most_common())
        yield f"Wrote {counted(self._kinds.total(), 'update')}" + (f": {kinds}." if kinds else ".")
        yield from self._sleep()
        if self._kinds["ratio"]:
            yield f"EEG: {percent(1 - self._bad_windows / self._kinds['ratio'])} of the windows are clean."
        if self._gaps_s:
            yield f"Gaps: {', '.join(f'{duration(seconds / 60)} of {name}' for name, seconds in self._gaps_s.items())}."
        if self._alerts:
            yield f"Alerts: {', '.join(f'{name} ({count})' for name, count in self._alerts.items())}."
        yield from self._trials()

    def _trials(self) -> Iterator[str]:
        trials: list[Trial] = []
        for session, changes in self._trial_changes.items():
            builder = self._hypnograms.get(session)
            trials += read_trials(changes, None, builder.review().epochs if builder else [])
        for name in self._triggers:
            own = [trial for trial in trials if trial.trigger == name]
            yield f"Trigger {name}: {_describe_trials(own) if own else 'no trial'}."
        if self._triggers:
            yield "That was a rehearsal: no output was driven."

    def _sleep(self) -> Iterator[str]:
        species = self._settings.species
        for session, builder in self._hypnograms.items():
            review = builder.review()
            if review.epochs:
                epochs = ((epoch.start, epoch.duration_s, epoch.stage) for epoch in review.epochs)
                text = describe_sleep(sleep_statistics(epochs, 0, "UTC", species=species), species)
                text += " The model scored it." if review.source_s()["model"] else ""
                yield f"Session {session}: {text}" if len(self._hypnograms) > 1 else text


def _describe_trials(trials: Sequence[Trial]) -> str:
    """As in `3 trials (2 stimulus, 1 sham), 2.5 min in all. They began in REM (2), Wake (1)`."""
    shams = sum(trial.arm == "sham" for trial in trials)
    minutes = sum(trial.end_s - trial.start_s for trial in trials if trial.end_s is not None) / 60
    stages = Counter(stage_word(trial.live_stage) for trial in trials)
    where = ", ".join(f"{stage} ({count:,})" for stage, count in stages.most_common())
    arms = f"{len(trials) - shams:,} stimulus, {shams:,} sham"
    return f"{counted(len(trials), 'trial')} ({arms}), {duration(minutes)} in all. They began in {where}"
