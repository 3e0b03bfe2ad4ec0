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
def demo(port: int, speed: float) -> None:
    """Run the agent in a virtual home, with a broker and an aggregator."""
    import asyncio
    import tempfile

    from simulator.demo import run_demo

    def announce(url: str) -> None:
        click.echo(f"Open {url} and ask the home to use less power. Ctrl-C stops it.")

    logging.getLogger().setLevel(logging.ERROR)
    # The embedded broker logs an error for each client that leaves as it stops.
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="osb-demo-") as folder:
        asyncio.run(run_demo(Path(folder), port, speed, announce))
