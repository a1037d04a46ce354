import asyncio
import json
import signal
import time
from contextlib import AsyncExitStack

import aiohttp
import nats
import psutil
import pytest

from deployed import Site, free_ports, running
from live import eventually, program
from opsbus.bus.access import Access
from opsbus.bus.connection import connect
from opsbus.bus.server import nats_binary
from opsbus.bus.topics import INPUTS, OUTPUTS
from opsbus.cli.secrets import secrets
from opsbus.errors import InputError
from opsbus.runtime.cluster import _checked
from opsbus.runtime.settings import Settings

FEEDS = {"telemetry", "state", "load", "generation", "forecast", "rating"}
MAY_PUBLISH = {
    "viewer": set(),
    "feed": FEEDS,
    "operator": {"command"},
    "services": {*INPUTS, *OUTPUTS} - {"setpoint"},
    "redispatch": {*INPUTS, *OUTPUTS},
}
# Each of these could make or unmake advice without a publish on its subject.
BY_THE_BACK = [
    "$JS.API.STREAM.CREATE.mine",
    "$JS.API.STREAM.UPDATE.opsbus-main-events",
    "$JS.API.STREAM.PURGE.opsbus-main-events",
    "$JS.API.STREAM.DELETE.opsbus-main-events",
    "$JS.API.STREAM.MSG.DELETE.opsbus-main-events",
    "$JS.API.CONSUMER.CREATE.opsbus-main-events",
    "$KV.opsbus-main-leases.redispatch",
    "opsbus-fence.main.redispatch",
    "$O.opsbus-main-models.M.running",
]


async def test_the_server_refuses_each_role_what_it_may_not_do(tmp_path):
    site = Site(tmp_path)
    async with site.server() as url:
        for login in ({}, {"user": "feed", "password": site.secret("nats_viewer")}):
            with pytest.raises(nats.errors.Error, match="Authorization"):
                await nats.connect(url, allow_reconnect=False, **login)

        viewer = await site.connect("viewer", url)
        heard = await viewer.subscribe("opsbus.main.*")
        await viewer.flush()
        for user, allowed in MAY_PUBLISH.items():
            refusals = []

            async def note(error, refusals=refusals):
                refusals.append(str(error))

            client = await site.connect(user, url, error_cb=note)
            back_doors = BY_THE_BACK * (user != "redispatch")
            for subject in (*(f"opsbus.main.{t}" for t in (*INPUTS, *OUTPUTS)), *back_doors):
                await client.publish(subject, user.encode())
            await client.subscribe(
                "_INBOX_services.>" if user == "redispatch" else "_INBOX_redispatch.>"
            )
            refused = len(INPUTS) + len(OUTPUTS) - len(allowed) + len(back_doors) + 1
            await eventually(lambda refusals=refusals, n=refused: len(refusals) >= n)
            await client.flush()
            await client.close()
            assert len(refusals) == refused
            assert all("permissions violation" in one for one in refusals)

            await viewer.flush()
            arrived = [await heard.next_msg(30) for _ in allowed]
            assert {one.subject.split(".")[-1] for one in arrived} == allowed
            assert not heard.pending_msgs
        await viewer.close()


async def test_tls_and_tokens_and_no_secret_on_show(tmp_path):
    site, (port,) = Site(tmp_path), free_ports(1)
    tokens = {f"{role}_token": site.secret(f"{role}_token") for role in ("viewer", "operator")}
    tls = "--tls", "--tlscert", site.cert, "--tlskey", site.key
    config, url = site.deploy / "nats" / "server.conf", f"tls://127.0.0.1:{port}"
    settings = site.login("redispatch") | tokens
    settings |= {"nats": url, "nats_ca": site.ca, "http_cert": site.cert, "http_key": site.key}
    async with AsyncExitStack() as stack:
        start = stack.enter_async_context
        server = await start(
            running(nats_binary(), "-c", config, "-p", port, "-sd", tmp_path, *tls)
        )
        await server.prints("Server is ready")
        doubter = await start(program("alarms", **site.login("viewer"), nats=url))
        host = await start(program("run", "powerflow", "console", "--case", "demo30", **settings))
        assert await doubter.ended() == 2
        assert "certificate" in doubter.output
        address = (await host.prints(r"(https://[\d.:]+),"))[1]
        session = await start(
            aiohttp.ClientSession(address, connector=aiohttp.TCPConnector(ssl=site.trust()))
        )

        async def status(method, path, role=None, **headers):
            if role:
                headers["Authorization"] = f"Bearer {tokens.get(f'{role}_token', role)}"
            body = (
                json.dumps({"time": time.time(), "bus": [7], "p_mw": [25]})
                if method == "POST"
                else None
            )
            async with session.request(method, path, data=body, headers=headers) as response:
                return response.status

        roles, load = (None, "guess", "viewer", "operator"), "/api/v1/main/load"
        assert [await status("POST", load, role) for role in roles] == [401, 401, 403, 200]
        for path in ("/metrics", "/api/v1/main/history", "/console/model"):
            assert [await status("GET", path, role) for role in (None, "viewer")] == [401, 200]
        assert [await status("GET", path) for path in ("/healthz", "/readyz", "/")] == [200] * 3
        for method, path in (("POST", load), ("POST", "/console/whatif"), ("GET", "/console/live")):
            assert await status(method, path, "operator", Origin="https://other.example") == 403
            assert await status(method, path, "operator", Host="other.example") == 403
        assert 429 in await asyncio.gather(*(status("GET", "/metrics", "guess") for _ in range(50)))

        bearer = {"Authorization": f"Bearer {tokens['viewer_token']}"}
        shown = await (await session.get("/metrics", headers=bearer)).text() + host.output
        for process in (psutil.Process(host.process.pid), *host.family()):
            shown += " ".join(process.cmdline())
        assert not [
            one for one in (*tokens.values(), site.secret("nats_redispatch")) if one in shown
        ]


async def test_a_frozen_server_is_left_without_a_goodbye(tmp_path, monkeypatch):
    monkeypatch.setattr(asyncio.constants, "SSL_SHUTDOWN_TIMEOUT", 1e6)
    site, ports = Site(tmp_path), free_ports(2)
    command = (
        nats_binary(),
        "-a",
        "127.0.0.1",
        "--tls",
        "--tlscert",
        site.cert,
        "--tlskey",
        site.key,
    )
    async with running(*command, "-p", ports[0]) as one, running(*command, "-p", ports[1]) as other:
        for server in (one, other):
            await server.prints("Server is ready")
        access = Access(",".join(f"tls://127.0.0.1:{port}" for port in ports), ca=str(site.ca))
        async with connect(access, "main") as bus:
            (one, other)[ports.index(bus.client.connected_url.port)].process.send_signal(
                signal.SIGSTOP
            )
            await eventually(lambda: bus.client.stats["reconnects"] and bus.client.is_connected)


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        (("up", "demo30", "--http-host", "0.0.0.0"), {}, "OPSBUS_OPERATOR_TOKEN"),
        (("up", "demo30"), {"viewer_token": "hunter2"}, "16 characters"),
        (("up", "demo30"), {"http_key": "key.pem"}, "http_cert"),
    ],
)
async def test_it_will_not_listen_unguarded(arguments, settings, cause):
    async with program(*arguments, **settings) as host:
        assert await host.ended() == 2
    assert cause in " ".join(host.output.split())
    assert "hunter2" not in host.output


def test_a_cluster_elsewhere_needs_tls():
    for address in ("tcp://dask.example:8786", "dask.example:8786", "tls://127.0.0.1:8786"):
        with pytest.raises(InputError, match="tls://"):
            _checked(Settings(cluster=address))


def test_secrets_are_kept_and_closed_to_others(tmp_path):
    secrets(tmp_path)
    before = {file: file.read_text() for file in tmp_path.iterdir()}
    secrets(tmp_path)
    assert before == {file: file.read_text() for file in tmp_path.iterdir()}
    assert len(set(before.values())) == len(before)
    assert not [file for file in before if file.stat().st_mode & 0o007]
