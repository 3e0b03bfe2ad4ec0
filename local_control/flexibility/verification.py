"""Measurement and verification: what was delivered in each step, and what that says about future offers."""

from local_control.flexibility.services import Services
from local_control.flexibility.settlement import Ledger
from local_control.journal import Journal
from local_control.kinds.state import HomeState
from local_control.learning.track_record import TrackRecord
from local_control.messages import Report
from local_control.vocabulary import slot_of


class DeliveryVerification:
    """The stage that holds the grid meter against the services in force, and reports on each slot."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.ledger = journal.recall("state", "ledger", Ledger) or Ledger()
        self.track_record = journal.recall("state", "record", TrackRecord) or TrackRecord()

    def settle(
        self, state: HomeState, services: Services, time: float, step_s: float, hz: float | None
    ) -> list[Report]:
        """Books the step that ends at `time`, in which droop followed `hz`. Reports on slots that ended."""
        household = state.household
        obligations = list(services.obligations(self.ledger.until, time))
        by_hand = state.on_trial or any(device.overridden for device in household.steerable)
        overridden = by_hand or not state.participating
        reports = self.ledger.account(obligations, time, household.grid_w if step_s else None, hz, overridden)
        for report in reports:
            self.track_record.note(report)
            self._journal.put("settled", str(slot_of(report.start.timestamp())), report)
        return reports

    def save(self) -> None:
        self._journal.put("state", "ledger", self.ledger, routine=True)
        self._journal.put("state", "record", self.track_record, routine=True)
