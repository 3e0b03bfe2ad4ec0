"""Writes the protocol's JSON Schemas and the page's OpenAPI description, and the table of devices."""

import json
from pathlib import Path
from typing import Any

from agent.web.server import describe_api
from aggregator.orders import ORDER, SETPOINT
from local_control.messages import COMMANDS, Message
from scripts import devices

FOLDER = Path(__file__).parent.parent / "docs" / "schemas"
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def schemas() -> dict[str, dict[str, Any]]:
    sent = {shape.topic: shape.model_json_schema(mode="serialization") for shape in Message.__subclasses__()}
    taken = {f"command-{name}": shape.model_json_schema() for name, shape in COMMANDS.items()}
    taken |= {"pool-order": ORDER.json_schema(), "pool-setpoint": SETPOINT.json_schema()}
    return {f"{name}.json": DIALECT | schema for name, schema in (sent | taken).items()} | {
        "openapi.json": describe_api()
    }


if __name__ == "__main__":
    for name, schema in schemas().items():
        (FOLDER / name).write_text(json.dumps(schema, indent=2) + "\n")
    devices.write()
