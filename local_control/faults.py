"""Gathers what is wrong from every stage, for the `status` message and the household's page."""

from local_control import __version__
from local_control.kinds.home import Home
from local_control.kinds.state import HomeState
from local_control.messages import Status
from local_control.preferences.price_weather import BUY
from local_control.scheduling.timing import PlanTiming
from local_control.sensing.clock import START_UP_S
from local_control.vocabulary import Notice, slot_of

FEATURES = ["receipt", "resend", "statement"]
NO_PLAN = Notice("no_plan", "no new plan could be made; the log says why")
NO_PRICES = Notice(
    "no_prices", "prices have not arrived; the day before's are used, and then the fixed tariff"
)


class FaultReporter:
    """The stage that sends a new `status` when the faults or the household's participation change."""

    def __init__(self, state: HomeState, timing: PlanTiming) -> None:
        self._state, self._timing = state, timing
        self.faults: list[Notice] = []
        self.status: Status | None = None

    def report(self, time: float) -> list[Status]:
        self.faults, participating = self._faults(time), self._state.participating
        if self.status and (self.faults, participating) == (self.status.faults, self.status.participating):
            return []
        faults = list(map(str, self.faults))
        self.status = _status(True, participating, faults)
        return [self.status]

    def _faults(self, time: float) -> list[Notice]:
        clock, household, prices = self._state.clock, self._state.household, self._state.price_weather
        faults = household.faults() if clock.running_s >= START_UP_S else []
        if self._timing.failed:
            faults.append(NO_PLAN)
        if clock.doubt:
            faults.append(clock.doubt)
        elif BUY in prices.series and prices.at(BUY, slot_of(time)) is None:
            faults.append(NO_PRICES)
        if (meter := household.meter) and meter.frequency.needed and (trouble := meter.frequency.trouble):
            text = f"{meter.name}: the frequency reading is {trouble}, so droop has stopped"
            faults.append(Notice("frequency", text))
        return faults


def offline_status(home: Home) -> Status:
    """The last message before a stop, which is also the broker's last will."""
    return _status(False, home.participating, [])


def _status(online: bool, participating: bool, faults: list[str]) -> Status:
    return Status(
        online=online, version=__version__, participating=participating, faults=faults, features=FEATURES
    )
