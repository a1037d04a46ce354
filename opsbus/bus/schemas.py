"""JSON Schema and AsyncAPI, from the message types. Run it to rewrite `schemas/`:

uv run python -m opsbus.bus.schemas schemas
"""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec

from opsbus.bus.inputs import Reply
from opsbus.bus.topics import INPUTS, OUTPUTS, subject

MESSAGES = {**INPUTS, "reply": Reply, **OUTPUTS}


def schema_files() -> dict[str, str]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    documents = {
        f"{name}.json": dialect | msgspec.json.schema(kind) for name, kind in MESSAGES.items()
    }
    documents["asyncapi.json"] = _asyncapi()
    return {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}


def _asyncapi() -> dict[str, Any]:
    payloads, schemas = msgspec.json.schema_components(
        MESSAGES.values(), ref_template="#/components/schemas/{name}"
    )
    channels: dict[str, Any] = {
        name: {"address": None, "messages": {name: {"payload": payload}}}
        for name, payload in zip(MESSAGES, payloads, strict=True)
    }
    operations: dict[str, Any] = {}
    for topic in INPUTS | OUTPUTS:
        channels[topic] |= {
            "address": subject("{grid}", topic),
            "parameters": {"grid": {"default": "main"}},
        }
        action = "receive" if topic in INPUTS else "send"
        operations[topic] = {"action": action, "channel": {"$ref": f"#/channels/{topic}"}}
    operations["command"]["reply"] = {"channel": {"$ref": "#/channels/reply"}}
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "opsbus", "version": version("opsbus")},
        "defaultContentType": "application/msgpack",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas},
    }


if __name__ == "__main__":
    for file, text in schema_files().items():
        (Path(sys.argv[1]) / file).write_text(text)
