"""Takes from a pandapower JSON file its plain tables, and nothing else.

pandapower's own reader imports any module that the file names in `_module`, even in a table's cell,
and passes the file's other keys to pandas. So it is given only a copy that is built here.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

from common.errors import BadInputError
from common.json_file import Repeated, parse_json, read_json

MAX_BYTES = 32 * 1024 * 1024

_SETTINGS = "version", "format_version", "name", "f_hz", "sn_mva"
# Results, drawings and controllers: a power flow reads none of them.
_UNUSED = re.compile(r"_.*|res_.*|.*geodata|controller|characteristic|group|output_writer|protection")
_PLAIN_TYPE = re.compile(r"object|str(ing)?|bool(ean)?|(u?int|U?Int|[fF]loat)(8|16|32|64)")


def plain_network(path: Path) -> str:
    """The network as JSON in which the only classes are the network itself and its tables."""
    content = read_json(path, MAX_BYTES)
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = content.get("_object")
        if isinstance(content, str):  # as pandapower 2.0 wrote it
            content = parse_json(f"{path}: _object", content)
    if not isinstance(content, dict) or "bus" not in content:
        raise BadInputError(f"{path}: is no pandapower network; save one with pandapower.to_json")
    if isinstance(content, Repeated):
        raise BadInputError(f"{path}: gives {content.key!r:.40} twice")
    kept = {name: _setting(content[name]) for name in _SETTINGS if name in content}
    for name in "f_hz", "sn_mva":
        if not (type(number := kept.get(name, 1)) in (int, float) and 0 < number < math.inf):
            raise BadInputError(f"{path}: {name}: must be a number above 0, not {number!r:.40}")
    for name, value in content.items():
        if isinstance(value, dict) and "_class" in value and not (name in kept or _UNUSED.fullmatch(name)):
            kept[name] = _table(f"{path}: {name!r:.40}", value)
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept})


def _setting(value: object) -> Any:
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
    return _cell(value)


def _cell(value: object) -> object:
    return None if isinstance(value, dict | list) else value


def _table(source: str, saved: dict[str, Any]) -> dict[str, Any]:
    if saved["_class"] != "DataFrame" or not isinstance(saved.get("_object"), str):
        kind = f"{saved.get('_module')}.{saved['_class']}"
        raise BadInputError(f"{source}: is a {kind!r:.80}, and only tables are read")
    table, types = parse_json(source, saved["_object"]), saved.get("dtype")
    try:
        columns = [str(name) for name in table["columns"]]
        rows = [
            [None if name == "geo" else _cell(cell) for name, cell in zip(columns, row, strict=True)]
            for row in table["data"]
        ]
        index = [_cell(label) for label, _ in zip(table["index"], rows, strict=True)]
    except (KeyError, TypeError, ValueError):
        raise BadInputError(f"{source}: must have columns, an index, and rows that fit both") from None
    if len(set(index)) < len(index):
        raise BadInputError(f"{source}: two rows have the same index")
    types = types if isinstance(types, dict) else {}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps({"columns": columns, "index": index, "data": rows}),
        "orient": "split",
        "dtype": {
            name: types[name]
            for name in columns
            if _PLAIN_TYPE.fullmatch(str(types.get(name))) and name not in ("_module", "_class")
        },
    }
