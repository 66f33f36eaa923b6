"""All of a process's outputs: which ports are open, and what is wrong with them."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable

from ultradian.errors import InputError, quoted
from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Journal
from ultradian.server.trigger_config import OutputConfig
from ultradian.server.triggers.arming import Arming
from ultradian.server.triggers.driver import Driver
from ultradian.server.triggers.ports import new_port
from ultradian.server.triggers.stimulus import Line, Report, Stimulus
from ultradian.updates import OutputReason

type _PortKey = tuple[str, str, int, float]

_CLOSING_S = 3.0
_GIVE_WAY_S = 0.005


def _port_key(output: OutputConfig) -> _PortKey:
    return output.medium, output.address, output.baud, output.boot


def check_outputs(config: Config) -> None:
    """Raises `InputError` for outputs that a service could not drive. A rehearsal needs none of this."""
    ports: dict[str, _PortKey] = {}
    for trigger in config.file.triggers:
        where = f"{config.where}: the trigger {quoted(trigger.name)}"
        for output in filter(None, (trigger.output, *trigger.outputs.values(), *trigger.yoked.values())):
            if output.mqtt and not config.file.mqtt.url:
                raise InputError(f"{where} has an MQTT output, and there is no broker. Set url under [mqtt].")
            if output.serial and ports.setdefault(output.serial, _port_key(output)) != _port_key(output):
                raise InputError(f"{where}: give every output on {output.serial} the same baud and boot.")


class Switchboard:
    """The engine calls `use`, `switch_on`, `give_way` and `stop`, and takes `reports`. The rest is for any thread."""

    def __init__(self, config: Config, journal: Journal, on_report: Callable[[], None]) -> None:
        self.arming = Arming(journal, self._wake_all)
        self.reports: deque[Report] = deque()
        self._config = config
        self._on_report = on_report
        self._drivers: dict[_PortKey, Driver] = {}
        self._asked: dict[Driver, None] = {}  # those with something to switch on, in the order of asking
        self._is_shut_down = False

    def use(self, lines: Iterable[Line]) -> None:
        """Have the ports of these lines open, and no others. A line that is new is switched off."""
        by_port: dict[_PortKey, list[Line]] = defaultdict(list)
        for line in lines:
            by_port[_port_key(line.output)].append(line)
        for key in self._drivers.keys() - by_port.keys():
            self._drivers.pop(key).retire()
        for key, own in by_port.items():
            is_new = key not in self._drivers
            driver = self._new_driver(own[0].output) if is_new else self._drivers[key]
            driver.set_lines(list(dict.fromkeys(line.message("off") for line in own)))
            if is_new and not self._is_shut_down:
                driver.start()
                self._drivers[key] = driver

    def veto(self, stimulus: Stimulus) -> OutputReason | None:
        """A yoked animal's output needs both animals armed."""
        if self._is_shut_down:
            return "shutdown"
        holds_back = self.arming.holds_back
        is_disarmed = holds_back(stimulus.trial.subject) or (stimulus.yoked and holds_back(stimulus.yoked))
        return "disarmed" if is_disarmed else None

    def switch_on(self, stimulus: Stimulus) -> None:
        """Follow it with `give_way`. Its line must be in use, unless it is vetoed."""
        assert stimulus.line
        if reason := self.veto(stimulus):
            self.withhold(stimulus, reason)
        else:
            driver = self._drivers[_port_key(stimulus.line.output)]
            driver.switch_on(stimulus)
            self._asked[driver] = None

    def give_way(self) -> None:
        """Wake the ports' threads, and wait a moment: beside a busy engine, each write waits for the interpreter."""
        asked = list(self._asked)
        self._asked.clear()
        for driver in asked:
            driver.wake()
        deadline = time.monotonic() + _GIVE_WAY_S
        for driver in asked:
            driver.wait_for_ons(max(0.0, deadline - time.monotonic()))

    def withhold(self, stimulus: Stimulus, reason: OutputReason) -> None:
        self._report(Report(stimulus, "withheld", reason))
        stimulus.is_over = True

    def stop(self, stimulus: Stimulus, reason: OutputReason) -> None:
        """The first reason stands."""
        stimulus.stop_reason = stimulus.stop_reason or reason
        if stimulus.line and (driver := self._drivers.get(_port_key(stimulus.line.output))):
            driver.wake()

    def shut_down(self) -> None:
        """End what runs, and withhold whatever comes. It does not wait."""
        self._is_shut_down = True
        self._wake_all()

    def close(self) -> None:
        """Switch every line off and close the ports. One that hangs is waited for only a moment."""
        self.shut_down()
        drivers = list(self._drivers.copy().values())
        for driver in drivers:
            driver.retire()
        deadline = time.monotonic() + _CLOSING_S
        for driver in drivers:
            driver.join(max(0.0, deadline - time.monotonic()))

    @property
    def faults(self) -> list[Fault]:
        faults = []
        for driver in self._drivers.copy().values():
            if trouble := driver.trouble:
                message = f"The output {driver.title} has failed: {trouble}. Its trials are not delivered."
                faults.append(Fault("output-failed", "critical", message, about=driver.title))
        return faults

    def _new_driver(self, output: OutputConfig) -> Driver:
        title = f"{output.medium} {quoted(output.address, 120)}"
        return Driver(title, new_port(output, self._config), output.boot, self.veto, self._report)

    def _report(self, report: Report) -> None:
        self.reports.append(report)
        self._on_report()

    def _wake_all(self) -> None:
        for driver in self._drivers.copy().values():
            driver.wake()
