"""The API as a table, from which both the server and the OpenAPI description are made."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar, get_type_hints

from aiohttp import web
from pydantic import TypeAdapter

from common.web import Refusal
from local_control import __version__

H = TypeVar("H", bound=Callable[..., Awaitable[Any]])


class Route(NamedTuple):
    """Its handler names what it wants: `box`, `request`, a `body`, and the path's `name`."""

    method: str
    path: str
    handler: Callable[..., Awaitable[Any]]
    public: bool

    @property
    def types(self) -> dict[str, Any]:
        return get_type_hints(self.handler)


ROUTES: list[Route] = []


def route(method: str, path: str, public: bool = False) -> Callable[[H], H]:
    def add(handler: H) -> H:
        ROUTES.append(Route(method, f"/api/{path}", handler, public))
        return handler

    return add


def openapi() -> dict[str, Any]:
    shapes: dict[Any, Any] = {Refusal: TypeAdapter(Refusal)}
    for each in ROUTES:
        for shape in each.types.get("body"), each.types["return"]:
            if shape not in (None, type(None), web.StreamResponse):
                shapes.setdefault(shape, TypeAdapter(shape))
    schemas, shared = TypeAdapter.json_schemas(
        [(shape, "validation", adapter) for shape, adapter in shapes.items()],
        ref_template="#/components/schemas/{model}",
    )

    def content(shape: Any) -> dict[str, Any]:
        if shape is web.StreamResponse:
            return {"content": {"text/csv": {}}}
        return (
            {"content": {"application/json": {"schema": schemas[shape, "validation"]}}}
            if shape in shapes
            else {}
        )

    paths: dict[str, dict[str, Any]] = {}
    for each in ROUTES:
        types = each.types
        operation: dict[str, Any] = {
            "operationId": each.handler.__name__,
            "summary": inspect.getdoc(each.handler),
            "responses": {
                "204" if types["return"] is type(None) else "200": {
                    "description": "Done.",
                    **content(types["return"]),
                },
                "4XX": {"description": "Refused; nothing has changed.", **content(Refusal)},
            },
        }
        if "body" in types:
            operation["requestBody"] = {"required": True, **content(types["body"])}
        if "name" in types:
            operation["parameters"] = [
                {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
            ]
        paths.setdefault(each.path, {})[each.method.lower()] = operation | (
            {"security": []} if each.public else {}
        )
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Open Smart Box",
            "version": __version__,
            "description": "Times are seconds since 1970.",
        },
        "paths": paths,
        "security": [{"session": []}],
        "components": {
            "schemas": shared["$defs"],
            "securitySchemes": {"session": {"type": "apiKey", "in": "cookie", "name": "osb_session"}},
        },
    }
