"""Tables of numbers as bytes, for the books and between workers."""

import json
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray


def pack(head: object, *tables: NDArray[Any], compress: bool = True) -> bytes:
    """`head` is anything that JSON can hold."""
    shapes = [(table.dtype.str, table.shape) for table in tables]
    parts = [json.dumps([head, shapes]).encode(), b"\n", *(table.tobytes() for table in tables)]
    return zlib.compress(b"".join(parts), int(compress))


def unpack(packed: bytes) -> tuple[Any, list[NDArray[Any]]]:
    content = bytearray(zlib.decompress(packed))
    at = content.index(b"\n") + 1
    (head, shapes), tables = json.loads(content[:at]), []
    for kind, shape in shapes:
        tables.append(np.frombuffer(content, kind, math.prod(shape), at).reshape(shape))
        at += tables[-1].nbytes
    return head, tables
