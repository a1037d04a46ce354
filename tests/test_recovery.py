import asyncio
import hashlib
import math
import os
import pickle
import random
import resource
import signal
import time
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

import msgpack
import nats
import psutil
import pytest
from nats.js.api import StorageType

import grids
import opsbus
from deployed import Site
from live import eventually, hosted, is_gone, program, state_of, true_case
from opsbus.bus.server import embedded_server
from opsbus.runtime.pool import MOST_TRIES, Pool

LOOP = "run", "powerflow", "contingency", "alarms"
OVERLOAD = "overload.branch.7"


def falter(log, how, times):
    """A job that goes wrong the first few times."""
    with log.open("a") as file:
        file.write("x")
    if len(log.read_text()) <= times:
        while how == "spins":
            pass
        os.kill(os.getpid(), signal.SIGKILL if how == "dies" else signal.SIGSTOP)
    return "done"


@pytest.mark.parametrize("how", ["dies", "freezes", "spins"])
def test_a_worker_that_fails_is_replaced_and_its_job_is_done(tmp_path, how):
    limit_s = 2 if how == "spins" else math.inf
    with Pool(opsbus.read_case("demo30"), job_limit_s=limit_s) as pool:
        assert pool.submit(falter, tmp_path / "log", how, 1).result(120) == "done"


def test_a_job_that_kills_its_workers_is_given_up(tmp_path):
    with Pool(opsbus.read_case("demo30")) as pool:
        with pytest.raises(BrokenProcessPool):
            pool.submit(falter, log := tmp_path / "log", "dies", 99).result(120)
        assert len(log.read_text()) == MOST_TRIES
        assert pool.submit(falter, log, "dies", 0).result(120) == "done"


async def test_alarms_and_advice_outlast_the_server_and_a_kill_of_everything(tmp_path):
    async with hosted("up", "demo30", "--data", tmp_path, stale_s=600) as grid:
        await grid.solved("state", "contingency", **state_of(true_case(6)))
        advice = await grid.next("setpoint")
        other = (await grid.next("alarm", element="branch.3"))["id"]
        for action, name in (
            ("acknowledge", OVERLOAD),
            ("shelve", other),
            ("accept", advice["id"]),
        ):
            assert (await grid.command(action, name))["ok"]

        (server,) = [one for one in grid.host.family() if one.name() == "nats-server"]
        server.kill()
        await grid.host.prints("NATS server has stopped")

        async def is_solving():
            await grid.post("state", time=(sent := time.time()), **state_of(true_case(6)))
            await asyncio.sleep(0.1)
            return (await grid.api("contingency")).get("source_time") == sent

        await eventually(is_solving)
        assert await grid.metric("opsbus_restarts_total", service="nats") == 1
        listed, history = await grid.api("alarms"), (await grid.api("history"))["events"]
        family = [psutil.Process(grid.host.process.pid), *grid.host.family()]
        for process in family:
            with suppress(psutil.NoSuchProcess):  # a child ends by itself once its parent has gone
                process.kill()
        await eventually(lambda: all(map(is_gone, family)))

    async with hosted("up", "demo30", "--data", tmp_path, stale_s=600) as grid:
        # A service that was publishing when the server died has an alarm too, which now clears.
        by_id = {
            alarm["id"]: alarm for alarm in await grid.api("alarms") if alarm["kind"] != "stale"
        }
        assert list(by_id.values()) == [alarm for alarm in listed if alarm["kind"] != "stale"]
        assert (by_id[OVERLOAD]["user"], by_id[other]["shelved_by"]) == ("ana", "ana")
        assert (await grid.api("history"))["events"][-len(history) :] == history
        assert (await grid.api("setpoint"))["status"] == "withdrawn"


async def test_a_service_that_fails_is_started_again(tmp_path, monkeypatch):
    (tmp_path / "frail.py").write_text(
        "from opsbus.errors import ServiceError\nfrom opsbus.plugin import Service\n\n"
        "class Frail(Service):\n    name, lives = 'frail', []\n"
        "    async def tick(self):\n"
        "        self.lives.append(self)\n"
        "        if 1 < len(self.lives) < 4:\n            raise ServiceError('it tripped')\n"
    )
    (installed := tmp_path / "frail-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: frail\nVersion: 1\n")
    (installed / "entry_points.txt").write_text("[opsbus.services]\nfrail = frail:Frail\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    async with hosted("run", "frail", "--case", "demo30", embedded=True) as grid:
        waits = await grid.host.prints(r"(?s)again in ([\d.]+) s.*again in ([\d.]+) s")
        assert float(waits[2]) > float(waits[1])
        await grid.next("heartbeat", len(grid.seen), service="frail")
        assert await grid.metric("opsbus_restarts_total", service="frail") == 2


async def test_a_new_model_is_taken_up_and_no_result_mixes_two():
    sizes = {opsbus.read_case(name).id: size for name, size in (("demo30", 30), ("wscc9", 9))}
    old, new = sizes
    async with (
        hosted(*LOOP, "redispatch", "--case", "demo30", embedded=True) as grid,
        grid.feeding("load", bus=[7], p_mw=[74]),
    ):
        advice = await grid.next("setpoint", model=old)
        async with program("load", "wscc9", "--nats", grid.url) as load:
            assert await load.ended() == 0
        await grid.next("contingency", model=new)
        await grid.next("setpoint", id=advice["id"], status="withdrawn")
        await grid.next("alarm", id=OVERLOAD, state="cleared")
        assert (
            "is for the model"
            in (await grid.post("load", time=time.time(), model=old, bus=[], p_mw=[]))[1]["reason"]
        )
    assert all(len(flow["bus"]) == sizes[flow["model"]] for flow in grid.all("powerflow"))
    solved = {(flow["model"], flow["source_time"]) for flow in grid.all("powerflow")}
    assert {(one["model"], one["source_time"]) for one in grid.all("contingency")} <= solved
    models = [one["model"] for topic, one in grid.seen if topic in ("powerflow", "contingency")]
    assert old not in models[models.index(new) :]


async def test_two_grids_share_a_bus_without_touching():
    async with (
        hosted(*LOOP, "--case", "demo30", embedded=True) as main,
        hosted(*LOOP, "--case", "wscc9", "--grid", "main-events", nats=main.url) as other,
    ):
        await main.solved("state", "contingency", **state_of(true_case(6)))
        await main.next("alarm", id=OVERLOAD)
        assert (await other.get("/api/v1/main-events/alarms"))[1] == []
        assert (await other.get("/api/v1/main-events/powerflow"))[0] == 404
        load = msgpack.packb({"time": 1, "bus": [5], "p_mw": [100]})
        reply = await main.bus.request("opsbus.main-events.load", load, timeout=30)
        assert msgpack.unpackb(reply.data)["ok"]
        assert len(main.all("powerflow")) == 1


async def test_storage_of_format_1_is_opened_whole_and_a_later_format_is_left_alone():
    alarm = {"id": OVERLOAD, "kind": "overload", "element": "branch.7", "severity": "critical"}
    alarm |= {"time": 5.0, "state": "active", "acknowledged": True, "user": "bo", "text": "too hot"}
    async with embedded_server(0, None) as server, await nats.connect(server.url) as client:
        stored = client.jetstream()
        subjects = ["opsbus.main.alarm", "opsbus.main.setpoint"]
        await stored.add_stream(name="opsbus-main-events", subjects=subjects, max_bytes=2**28)
        await stored.add_stream(
            name="opsbus-main-latest",
            subjects=["opsbus.main.powerflow", "opsbus.main.status"],
            max_msgs_per_subject=1,
            storage=StorageType.MEMORY,
        )
        bucket = await stored.create_key_value(bucket="opsbus-main-alarms")
        for name in ("gone", OVERLOAD):
            await bucket.put(
                hashlib.sha256(name.encode()).hexdigest()[:32], msgpack.packb(alarm | {"id": name})
            )
        await bucket.delete(hashlib.sha256(b"gone").hexdigest()[:32])
        await stored.publish("opsbus.main.alarm", msgpack.packb(alarm))
        models = await stored.create_object_store("opsbus-main-models")
        await models.put(
            "running", (grids.ROOT / "tests/stored/model_format_1.msgpack").read_bytes()
        )

        async with hosted("run", "alarms", nats=server.url) as grid:
            for (found,) in (await grid.api("alarms"), (await grid.api("history"))["events"]):
                assert alarm.items() <= found.items()
        streams = await stored.streams_info()
        assert {one.config.metadata["opsbus_format"] for one in streams} == {"2"}
        assert all(
            one.config.max_bytes > 0 or one.config.max_msgs_per_subject == 1 for one in streams
        )

        config = (await stored.stream_info("opsbus-main-events")).config
        await stored.update_stream(config.evolve(metadata={"opsbus_format": "3"}))
        async with program("run", "alarms", nats=server.url) as later:
            assert await later.ended() == 2
        assert "has format 3" in later.output


async def test_a_disk_that_is_nearly_full_raises_an_alarm(tmp_path):
    async with hosted("up", "wscc9", "--data", tmp_path, least_free_mb=1e12) as grid:
        (alarm,) = await eventually(lambda: grid.api("alarms"))
        assert (alarm["id"], alarm["severity"]) == ("storage.disk", "critical")


async def test_storage_that_takes_no_more_raises_an_alarm_and_is_never_secure(tmp_path):
    site = Site(tmp_path)
    async with site.server() as url:
        (server,) = [
            p for p in psutil.Process().children() if str(tmp_path) in " ".join(p.cmdline())
        ]
        login = site.login("redispatch") | {"nats": url}
        async with program(*LOOP, "--case", "demo30", **login) as host:
            await host.prints("is ready")
            viewer = await site.connect("viewer", url)
            heard = await viewer.subscribe("opsbus.main.status")
            server.rlimit(resource.RLIMIT_FSIZE, (1, 1))  # its writes now fail, as on a full disk
            await host.prints("ALARM .*is the disk full")
            while not (status := msgpack.unpackb((await heard.next_msg(60)).data))["storage_error"]:
                pass
            assert (status["stale"], status["operating_state"]) == (True, "unknown")
            await viewer.close()


def malformed(draw):
    """Each is wrong for every topic."""
    good = {
        "time": 1.0,
        "bus": [7],
        "p_mw": [1.0],
        "gen": [2],
        "points": ["bus.1.vm"],
        "values": [1],
    }
    packed = msgpack.packb(good)
    return draw.choice(
        [
            lambda: b"\xc1" + draw.randbytes(draw.randrange(200)),
            lambda: packed[: draw.randrange(len(packed))],
            lambda: msgpack.packb(
                good | {"time": draw.choice([None, "noon", [], math.nan, math.inf])}
            ),
            lambda: msgpack.packb(good | {"model": draw.randbytes(8).hex()}),
            lambda: b'{"time": 1, "x": ' + b"[" * draw.randrange(1, 3000),
            lambda: b"\x81\xa1x" + b"\x91" * draw.randrange(1, 3000),
            lambda: b"\x81\xa3bus\xdd\xff\xff\xff\xff",  # claims four billion items
            lambda: b'{"time": 1e999, "source": "\xff\xfe"}',
            lambda: pickle.dumps(good),
        ]
    )()


async def test_a_hundred_thousand_malformed_messages_stop_nothing_and_each_is_counted():
    draw, count, at_once = random.Random(0), 100_000, 5000
    topics = "load", "generation", "state", "telemetry", "command", "forecast", "nonsense"
    async with hosted(*LOOP, "estimator", "taps", "--case", "demo30", embedded=True) as grid:

        async def counted():
            services = "powerflow", "estimator", "taps", "alarms"
            return sum(
                [
                    await grid.metric("opsbus_messages_total", service=s, outcome="rejected")
                    for s in services
                ]
            )

        await grid.listening.unsubscribe()
        for sent in range(at_once, count + 1, at_once):
            for _ in range(at_once):
                await grid.send_bytes(draw.choice(topics), malformed(draw))

            async def has_caught_up(sent=sent):
                return await counted() >= sent

            await eventually(has_caught_up)
        await grid.listen()
        assert (await grid.solved("load", "contingency", bus=[7], p_mw=[25]))["secure"]
        assert await counted() == count
        assert "starts again" not in grid.host.output
