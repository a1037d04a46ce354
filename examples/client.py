"""Raise a load on `opsbus up demo30`, and print what comes of it. Needs nats-py and msgpack."""

import asyncio
import sys
import time

import msgpack
import nats


async def main(url: str) -> None:
    async with await nats.connect(url) as bus:
        outputs = await bus.subscribe("opsbus.main.*")
        update = {"time": time.time(), "bus": [7], "p_mw": [74.0]}
        await bus.publish("opsbus.main.load", msgpack.packb(update))
        async for message in outputs.messages:
            topic, fields = message.subject.split(".")[-1], msgpack.unpackb(message.data)
            if topic in ("alarm", "rejected"):
                print(topic, fields.get("text") or fields["reason"])
            if topic == "setpoint" and fields["status"] == "recommended":
                print(
                    "advice", [(unit["id"], round(unit["p_mw"], 1)) for unit in fields["setpoints"]]
                )
                accept = {"action": "accept", "id": fields["id"], "user": "example"}
                reply = await bus.request("opsbus.main.command", msgpack.packb(accept), timeout=5)
                print("reply", msgpack.unpackb(reply.data))
                break


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "nats://127.0.0.1:4222"))
