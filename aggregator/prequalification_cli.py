"""`osb aggregator prequalification` and `osb aggregator bid`."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from aggregator.terminal import DAY, Opened, with_books
from common.errors import AgentError, BadInputError
from common.options import json_option

ANSWER_S = 60
# Whole numbers, since 1.500 could be read in two ways.
WATTS, SECONDS = click.IntRange(0, 10**10), click.IntRange(1, 86_400)


@click.command()
@click.argument("file", type=Path, required=False)
@click.option("--product", type=click.Choice(["afrr", "activation"], case_sensitive=False))
@click.option("--up-w", type=WATTS, metavar="W", help="The power that it held, up.")
@click.option("--down-w", type=WATTS, metavar="W", help="And down.")
@click.option("--rise-s", type=SECONDS, metavar="S", help="Its slowest response to a step.")
@click.option("--duration-s", type=SECONDS, metavar="S", help="For how long it held that power.")
@click.option("--tested", type=DAY, help="The day of the test.  [default: today]")
@click.option("--until", type=DAY, help="The last day on which it holds.  [default: three years on]")
@json_option
@with_books
def prequalification(
    pool: Opened,
    file: Path | None,
    tested: datetime | None,
    until: datetime | None,
    as_json: bool,
    **figures: Any,
) -> None:
    """Record a passed prequalification, or show whether a new one is due.

    FILE is what `osb prequalify pool --json` printed. For a grid operator's test, give its five figures.
    """
    from aggregator.days import day_of
    from aggregator.prequalification.result import Result, read_result
    from aggregator.prequalification.standing import record, standing

    missing = [f"--{name.replace('_', '-')}" for name, value in figures.items() if value is None]
    if file and len(missing) < len(figures):
        raise BadInputError("give either a FILE or the test's figures, not both")
    if file or tested or until or len(missing) < len(figures):
        if not file and missing:
            raise BadInputError(f"with no FILE, a test also needs {', '.join(missing)}")
        if not (file or figures["up_w"] or figures["down_w"]):
            raise BadInputError("--up-w and --down-w: one of them must be above 0")
        days = tested.date() if tested else day_of(pool.time, pool.zone), until.date() if until else None
        result = read_result(file) if file else Result(**figures)
        record(pool.books, result, *days, pool.zone, pool.person, pool.time)
    stands = standing(pool.books, pool.time)
    click.echo(json.dumps(stands) if as_json else "\n".join(_standing_lines(stands)))


def _standing_lines(stands: dict[str, Any]) -> list[str]:
    from aggregator.prequalification.standing import described, result_of

    if not (entry := stands["recorded"]):
        return ["No prequalification is recorded, so none can fall due. See --help for how to record one."]
    lines = [
        f"Prequalified for {described(result_of(entry))}.",
        f"Tested on {entry['tested']} with version {entry['version']}, and it holds until {entry['until']}.",
        *(
            f"{when} {pool['homes']} homes, {pool['fast_w'] / 1000:.1f} kW of fast power and a range of "
            f"{pool['range_w'] / 1000:.1f} kW, as counted at {pool['counted']}."
            for when, pool in (("Then:", entry["then"]), ("Now: ", stands["now"]))
        ),
    ]
    if entry["virtual_homes"] not in (None, entry["then"]["homes"]):
        lines.append(
            f"Mind that the test had {entry['virtual_homes']} homes, which is not the pool's number."
        )
    if not stands["due"]:
        return [*lines, "No new one is due."]
    return [*lines, "A new one is due:", *(f"- {reason}" for reason in stands["reasons"])]


@click.command()
@click.option("--rise-s", type=SECONDS, required=True, metavar="S", help="The tender's rise time.")
@click.option("--duration-s", type=SECONDS, required=True, metavar="S", help="The tender's duration.")
@click.option("--power-w", type=WATTS, required=True, metavar="W", help="The tender's volume.")
@click.option("--direction", type=click.Choice(["up", "down"], case_sensitive=False), default="up")
@click.option("--start", metavar="TIME", help="With its offset.  [default: the first slot still for sale]")
@click.option("--cost-eur-mw", type=float, metavar="EUR", help="[default: the homes' price for one call]")
@click.option("--id", metavar="TEXT", help="Of the bid.  [default: the pool's name]")
@click.option("--url", metavar="URL", help="Of the pool's page.  [default: web.listen, or the leader's]")
@json_option
@with_books
def bid(pool: Opened, url: str | None, as_json: bool, **wish: Any) -> None:
    """Ask the running pool for its bid in a performance-weighted auction. It sells nothing."""
    tender = {name: wish.pop(name) for name in ("rise_s", "duration_s", "power_w")}
    made = _ask(pool, url, "prequalification/bid", wish | {"tender": tender})
    own = made["bid"]
    lines = [
        f"{own['power_w'] / 1000:g} kW {made['direction']} from {made['start']}, within {own['rise_s']:g} s "
        f"and for {own['duration_s']:g} s, at {own['eur_mw']:.2f} EUR/MW.",
        f"The pool is prequalified for {made['prequalified_w'] / 1000:g} kW, and can firmly hold "
        f"{made['firm_w'] / 1000:g} kW beside what is sold.",
        f"The price is a cost of {made['cost_eur_mw']:.2f} EUR/MW, over a kappa of {made['kappa']:g} and "
        f"a score of {own['score']:g} from {made['deliveries']} deliveries.",
    ]
    click.echo(json.dumps(own) if as_json else "\n".join(lines))
    for remark in made["remarks"]:
        click.echo(f"Mind: {remark}.", err=True)


def _ask(pool: Opened, url: str | None, path: str, body: object) -> Any:
    """The homes' offers are only in the memory of the process that runs the pool."""
    import asyncio

    import aiohttp

    web = pool.settings.web
    if web.api_key is None:
        raise BadInputError("web.api_key: is not set, and the running pool answers a command only with it")
    leader = pool.books.get("leader") if pool.settings.cluster else None
    own = web.listen.replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")
    url = (url or leader or f"http://{own}").rstrip("/")
    headers = {"Authorization": f"Bearer {web.api_key.get_secret_value()}"}

    async def post() -> tuple[int, Any]:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(ANSWER_S)) as session,
            session.post(f"{url}/api/{path}", json=body, headers=headers, allow_redirects=False) as reply,
        ):
            return reply.status, await reply.json()

    try:
        status, answer = asyncio.run(post())
    except (aiohttp.ClientError, TimeoutError, ValueError):
        raise AgentError(f"no pool answers at {url}; start it, or give its page's address as --url") from None
    if status == 401:
        raise AgentError(f"the pool at {url} has another web.api_key; restart it if the key is new")
    if status != 200:
        raise (BadInputError if status == 422 else AgentError)(answer.get("detail", f"{url}: HTTP {status}"))
    return answer


COMMANDS = prequalification, bid
