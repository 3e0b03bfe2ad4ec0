"""What the cooperative has paid the household."""

from typing_extensions import TypedDict

from agent.running_box import RunningBox
from agent.web.routes import route


class Payment(TypedDict):
    run: int
    start: float
    end: float
    delivered_up_kwh: float
    delivered_down_kwh: float
    earned_eur: float
    paid_eur: float
    carried_eur: float


class Statements(TypedDict):
    member: str | None
    statements: list[Payment]


@route("GET", "statements")
async def statements(box: RunningBox) -> Statements:
    """The cooperative's statements for the member who lives here, newest first."""
    kept = box.runner.gateway.statements
    return Statements(
        member=kept[0].member if kept else None,
        statements=[
            Payment(
                run=each.run,
                start=each.start.timestamp(),
                end=each.end.timestamp(),
                delivered_up_kwh=each.delivered_up_kwh,
                delivered_down_kwh=each.delivered_down_kwh,
                earned_eur=each.earned_eur,
                paid_eur=each.paid_eur,
                carried_eur=each.carried_eur,
            )
            for each in kept
        ],
    )
