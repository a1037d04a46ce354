import json
import math
import re
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import aiohttp
import pytest
import yaml
from typer.main import get_command

from browser import needed
from deployed import DEPLOY, Site, free_ports, is_listening, running
from live import eventually, hosted, program
from opsbus.bus.server import nats_binary
from opsbus.cli.main import app
from opsbus.runtime.host import find_services
from opsbus.runtime.settings import SECRETS, Settings

DASHBOARDS = sorted((DEPLOY / "grafana" / "dashboards").glob("*.json"))
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def succeeds(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "check",
    [
        ("hadolint", DEPLOY / "Dockerfile"),
        ("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml"),
        ("kubernetes-validate", "--strict", *MANIFESTS),
    ],
    ids=lambda check: check[0],
)
def test_the_files_pass_their_validators(check):
    succeeds(Path(sys.executable).parent / check[0], *check[1:])


def test_each_alert_fires():
    folder = DEPLOY / "prometheus"
    succeeds(needed("promtool"), "test", "rules", folder / "rules_test.yml")
    (group,) = yaml.safe_load((folder / "rules.yml").read_text())["groups"]
    tests = yaml.safe_load((folder / "rules_test.yml").read_text())["tests"]
    fired = {one["alertname"] for t in tests for one in t["alert_rule_test"] if "exp_alerts" in one}
    assert fired == {rule["alert"] for rule in group["rules"]}


def test_the_dashboards_are_what_their_script_writes(tmp_path):
    succeeds(sys.executable, DEPLOY / "grafana" / "dashboards.py", tmp_path)
    written = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert written == {file.name: file.read_text() for file in DASHBOARDS}


def test_the_manifests_run_every_service_with_real_settings_and_probes():
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes" / "opsbus.yaml").read_text()))
    pods = [one["spec"]["template"]["spec"] for one in documents if one["kind"] == "Deployment"]
    containers = [pod["containers"][0] for pod in pods]
    names = [*Settings.__struct_fields__, *(f"{secret}_file" for secret in SECRETS)]
    variables = {*documents[0]["data"], *(one["name"] for c in containers for one in c["env"])}
    assert variables <= {f"OPSBUS_{name.upper()}" for name in names}
    services = sorted(name for container in containers for name in container["args"][1:])
    assert services == sorted(kind.name for kind in find_services())
    for container in containers:
        assert container["args"][0] in get_command(app).commands
        assert container["readinessProbe"]["httpGet"]["path"] == "/readyz"
        assert container["livenessProbe"]["httpGet"]["path"] == "/healthz"


@asynccontextmanager
async def prometheus(site, targets):
    """Debian's, with the shipped settings. Yields a function that runs a query."""
    (port,), config = free_ports(1), site.deploy / "prometheus" / "prometheus.yml"
    text = re.sub(r"targets: .*", f"targets: {json.dumps(targets)}", config.read_text())
    config.write_text(text.replace("5s", "1s"))
    command = [needed("prometheus"), f"--config.file={config}"]
    command += [f"--web.listen-address=127.0.0.1:{port}", f"--storage.tsdb.path={site.folder}/tsdb"]
    async with running(*command) as server, aiohttp.ClientSession() as session:

        async def query(expression):
            address = f"http://127.0.0.1:{port}/api/v1/query"
            async with session.get(address, params={"query": expression}) as response:
                answer = await response.json()
            assert answer["status"] == "success", (expression, answer)
            values = [float(one["value"][1]) for one in answer["data"]["result"]]
            return [value for value in values if not math.isnan(value)]

        await server.prints("ready to receive web requests")
        yield query


async def test_every_dashboard_query_returns_data_from_the_demo(tmp_path):
    panels = [panel for file in DASHBOARDS for panel in json.loads(file.read_text())["panels"]]
    queries = {target["expr"] for panel in panels for target in panel["targets"]}
    waiting = {re.sub(r"\$__\w+", "5m", one.replace("$grid", "main")) for one in queries}
    assert len(waiting) > 25
    (port,) = free_ports(1)
    async with (
        prometheus(Site(tmp_path), [f"127.0.0.1:{port}"]) as query,
        hosted("demo", "--manual", http_port=port, dynamics="demo30_machines") as client,
    ):

        async def all_answered():
            waiting.difference_update([one for one in list(waiting) if await query(one)])
            return not waiting

        await client.next("setpoint")
        try:
            await eventually(all_answered)
        finally:
            print("without data:", waiting)


async def test_the_compose_files_commands_work_as_local_processes(tmp_path):
    site, hosts = Site(tmp_path), ("redispatch", "solvers", "console")
    ports = dict(zip((*hosts, "nats"), free_ports(4), strict=True))
    scenario = site.deploy / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("at_s = 45", "at_s = 2"))

    def here(text):
        text = text.replace("/deploy/", f"{site.deploy}/").replace("0.0.0.0", "127.0.0.1")
        text = text.replace("nats:4222", f"127.0.0.1:{ports['nats']}")
        return str(tmp_path) if text == "/data" else text

    def opsbus(name):
        given = COMPOSE[name].get("environment", {})
        settings = {key.removeprefix("OPSBUS_"): here(value) for key, value in given.items()}
        return program(
            *map(here, COMPOSE[name]["command"]), **settings, http_port=ports.get(name, 0)
        )

    async with AsyncExitStack() as stack:
        start = stack.enter_async_context
        assert await (await start(opsbus("secrets"))).ended() == 0
        await start(
            running(nats_binary(), *map(here, COMPOSE["nats"]["command"]), "-p", ports["nats"])
        )
        await eventually(lambda: is_listening(ports["nats"]))
        query = await start(prometheus(site, [f"127.0.0.1:{ports[name]}" for name in hosts]))
        started = [await start(opsbus(name)) for name in hosts]
        for name, one in zip(hosts, started, strict=True):
            await one.prints("is ready")
            probe = COMPOSE[name]["healthcheck"]["test"][-1].replace("8080", str(ports[name]))
            succeeds(sys.executable, "-c", probe)
        started.append(simulator := await start(opsbus("simulator")))
        await simulator.prints("trips")

        token = {"Authorization": f"Bearer {site.secret('operator_token')}"}
        session = await start(
            aiohttp.ClientSession(f"http://localhost:{ports['console']}", headers=token)
        )

        async def is_followed():
            advice = await (await session.get("/api/v1/main/setpoint")).json()
            if advice.get("status") == "recommended":
                command = {"action": "accept", "id": advice["id"], "user": "ana"}
                await session.post("/api/v1/main/command", json=command)
            return "follows" in simulator.output

        async def is_scraped():
            return await query("sum(up) + sum(opsbus_assessment_valid)") == [len(hosts) + 1]

        await eventually(is_followed)
        await eventually(is_scraped)
        assert not [one.output for one in started if "ermissions" in one.output]

    shipped = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    (targets,) = shipped["scrape_configs"][0]["static_configs"]
    assert sorted(targets["targets"]) == sorted(f"{name}:8080" for name in hosts)
    services = {word for name in hosts for word in COMPOSE[name]["command"]}
    assert services >= {kind.name for kind in find_services()}
