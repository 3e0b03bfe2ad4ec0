"""The statements that the cooperative has sent, for the household that lives here now."""

from local_control.journal import Journal
from local_control.messages import Statement

KEPT_STATEMENTS = 60


class Statements:
    """Keeps the last runs of one member, so that whoever moves in sees nothing of those who left."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        saved = journal.peek("state", "statements") or {"kept": []}
        self.kept = [Statement.model_validate(each) for each in saved["kept"]]  # newest first

    def add(self, statement: Statement) -> None:
        # In the run during which people move, both may get one. That which ends later is the newcomer's.
        newest = max([statement, *self.kept[:1]], key=lambda each: (each.run, each.end))
        by_run = {each.run: each for each in (*self.kept, statement) if each.member == newest.member}
        kept = [by_run[run] for run in sorted(by_run, reverse=True)[:KEPT_STATEMENTS]]
        if kept != self.kept:
            self.kept = kept
            self._journal.put("state", "statements", {"kept": [s.model_dump(mode="json") for s in kept]})
