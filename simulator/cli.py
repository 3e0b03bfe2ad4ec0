"""The subcommands that the simulator adds to `osb`."""

import logging
from pathlib import Path

import click


@click.command()
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="The page's port.  [default: a free one]"
)
@click.option(
    "--speed", type=click.FloatRange(1, 200), default=30, show_default=True, help="How fast time runs."
)
@click.option(
    "--homes", type=click.IntRange(3, 100), help="Show the aggregator's page for a pool of this many."
)
def demo(port: int, speed: float, homes: int | None) -> None:
    """Run the agent in a virtual home, with a broker and an aggregator."""
    import asyncio
    import tempfile

    from simulator.demo import run_demo

    def announce(url: str) -> None:
        what = "watch the pool follow the grid operator" if homes else "ask the home to use less power"
        click.echo(f"Open {url} and {what}. Ctrl-C stops it.")

    logging.getLogger().setLevel(logging.ERROR)
    # The embedded broker logs an error for each client that leaves as it stops.
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="osb-demo-") as folder:
        if homes:
            from simulator.pool_demo import run_pool_demo

            asyncio.run(run_pool_demo(Path(folder), port, speed, homes, announce))
        else:
            asyncio.run(run_demo(Path(folder), port, speed, announce))
