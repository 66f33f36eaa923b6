"""What a measure is: one record that names its settings, estimator, updates, batch reference and charts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.stream.settings import Frozen
from ultradian.updates import Update


@dataclass(frozen=True)
class SessionContext[SettingsT]:
    """What an estimator may know of its session: all the subject's `settings`, and the `clock` that dates it."""

    settings: SettingsT
    clock: SessionClock


@dataclass(frozen=True)
class Line:
    """One line of a chart. `field` is a field of the update, such as `power` or `dfa.alpha`."""

    field: str
    label: str
    colour: Literal["blue", "orange", "green", "purple", "text", "unscored"] = "blue"
    width: float = 1.5
    dash: tuple[int, int] | None = None
    dots: bool = False
    fill: bool = False
    stepped: bool = False


@dataclass(frozen=True)
class Chart:
    """A panel on the subject's page, which draws the measure's first kind of update against time.

    `id` defaults to the measure's name. The value axis is `log`arithmic or linear, and covers `at_least` this range.
    The gaps of `signals` are hatched.
    """

    title: str
    lines: tuple[Line, ...] = ()
    about: str = ""
    id: str = ""
    log: bool = False
    at_least: tuple[float, float] | None = None
    signals: tuple[str, ...] = ("eeg",)


@dataclass(frozen=True, kw_only=True)
class Measure:
    """All that Ultradian needs to know of a measure, whether it is built in or a laboratory's own.

    Parameters
    ----------
    name
        In lower case. It names the estimator's state in checkpoints and, for a laboratory's measure, its table in
        the configuration.
    estimator
        Called as ``estimator(settings, session)`` at the start of each session, with the measure's own settings
        and a `SessionContext`. It returns an `Estimator`, or None if the measure does not apply to the subject.
    settings
        A class whose fields all have defaults.
    updates
        The classes of the updates that the estimator gives.
    reference
        Called as ``reference(settings, session)`` with a `BatchSession`. It works on whole arrays, shares no
        arithmetic with the estimator, and returns the updates that the estimator should give, as dictionaries.
        It may be given as ``"module:function"``, which is imported only by `validate` and `check_measure`.
    charts
        What the dashboard draws.
    needs
        The measure whose results it reads. If that fails and is turned off, so is this one.
    memory_s
        How long the data before a gap go on affecting updates, from the gap's start. It is 0 for a measure that
        begins afresh, the length of a trailing window, or None for one that describes the whole session.
        `check_measure` holds the estimator to it.
    """

    name: str
    estimator: Callable[[Any, SessionContext[Any]], Estimator[Any] | None]
    settings: type[Frozen] | None = None
    updates: tuple[type[Update], ...] = ()
    reference: Callable[[Any, Any], Iterable[Mapping[str, Any]]] | str | None = None
    charts: tuple[Chart, ...] = ()
    needs: str | None = None
    memory_s: float | None = 0.0

    @property
    def kinds(self) -> dict[str, type[Update]]:
        """Its classes of update, by the `kind` that clients see."""
        return {str(update.__struct_config__.tag): update for update in self.updates}
