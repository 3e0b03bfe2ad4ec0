"""How much to hold back from an offer, by how past activations went."""

from pydantic import BaseModel

from local_control.arrays import clamp
from local_control.messages import Report
from local_control.vocabulary import SLOT_S

ACCEPTED_SHORTFALL = 0.04
WORST_SHORTFALL = 0.5  # one accident counts for no more than this
LEARNING_SHARE = 0.1
MOST_HELD_BACK = 0.4
LEAST_WH = 50


class TrackRecord(BaseModel):
    """The margin that missed deliveries have added to the offer, for each direction."""

    up: float = 0  # shares of what would otherwise be offered
    down: float = 0
    last_start: float = 0

    def note(self, report: Report) -> None:
        """Only a first slot counts, since the offer's limits are promised for no other."""
        follows, self.last_start = (
            report.start.timestamp() - self.last_start <= SLOT_S,
            report.start.timestamp(),
        )
        for side in "up", "down":
            requested_wh = getattr(report.requested_wh, side)
            if requested_wh >= LEAST_WH and not follows and not report.overridden:
                shortfall = min(getattr(report.not_delivered_wh, side) / requested_wh, WORST_SHORTFALL)
                held = getattr(self, side) + LEARNING_SHARE * (shortfall - ACCEPTED_SHORTFALL)
                setattr(self, side, clamp(held, 0, MOST_HELD_BACK))
