"""What `run` says on standard error when it is done."""

from collections import Counter
from collections.abc import Iterable, Iterator

from ultradian.offline.analyses.wording import counted, describe_sleep, duration, percent
from ultradian.online.current_hypnogram import ReviewBuilder
from ultradian.online.settings import Settings
from ultradian.online.summary.statistics import sleep_statistics
from ultradian.updates import Alert, Gap, Ratio, Update


class ClosingSummary:
    """Takes the updates as they pass, and keeps only counts and the hypnograms."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._kinds: Counter[str] = Counter()
        self._alerts: Counter[str] = Counter()
        self._gaps_s: Counter[str] = Counter()
        self._bad_windows = 0
        self._hypnograms: dict[str, ReviewBuilder] = {}  # by session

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

    def _sleep(self) -> Iterator[str]:
        species = self._settings.species
        for session, builder in self._hypnograms.items():
            review = builder.review()
            if review.epochs:
                epochs = ((epoch.start, epoch.duration_s, epoch.stage) for epoch in review.epochs)
                text = describe_sleep(sleep_statistics(epochs, 0, "UTC", species=species), species)
                text += " The model scored it." if review.source_s()["model"] else ""
                yield f"Session {session}: {text}" if len(self._hypnograms) > 1 else text
