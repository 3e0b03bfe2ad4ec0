"""The subcommand `osb commission`."""

import json
import logging
import sys
from contextlib import closing, suppress
from pathlib import Path

import click

from common.errors import AgentError, BadInputError
from common.options import config_option, json_option, state_option

_MARKS = {"sound": "ok   ", "doubt": "?    ", "fault": "FAULT"}
_OUTCOMES = {
    "passed": "Its earlier proof stands.",
    "needed": "Until it passes, the box reads it and does not steer it.",
    "optional": "The box steers it all the same.",
}


@click.command()
@click.argument("device", required=False)
@config_option
@state_option
@click.option("--report", type=Path, metavar="FILE", help="Also save a report, with no secret, as JSON.")
@json_option
def commission(device: str | None, config: Path, state: Path, report: Path | None, as_json: bool) -> None:
    """Try a device: a small step each way, seen at the grid meter, and then the release."""
    import asyncio

    from agent.config import load_config
    from agent.installer import commission_alone, commissioning
    from agent.storage.lock import InUseError
    from agent.storage.store import Store
    from common.clock import Clock
    from common.private_files import own_like_folder, write_whole

    if report and (report.is_dir() or not report.parent.is_dir()):
        raise BadInputError(f"--report: {report} must be a file in a folder that exists")
    logging.getLogger().setLevel(logging.WARNING)
    loaded = load_config(config, to_run=True)
    try:
        with closing(Store(state)) as store:
            own_like_folder(store.path)
            trying = commission_alone.commission(loaded, store, device, _say, Clock())
            name, result, proofs = asyncio.run(trying)
    except InUseError:
        raise AgentError("the agent is running; stop it, or use the button on its set-up page") from None
    if report:
        write_whole(report, json.dumps(commissioning.report(loaded, proofs, [name]), indent=2) + "\n", 0o644)
    if as_json:
        click.echo(result.model_dump_json())
    else:
        for finding in result.findings:
            click.echo(f"{_MARKS[finding.weight]}  {finding.text}")
        outcome = "passed." if result.passed else f"not passed. {_OUTCOMES[proofs.proof(name)]}"
        click.echo(f"{name} has {outcome}")
    sys.exit(not result.passed)


def _say(progress: str) -> None:
    with suppress(OSError):  # The device must be released even if nobody is listening.
        click.echo(progress, err=True)
