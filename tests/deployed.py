"""Runs the files in deploy/ on loopback: NATS with its roles, alone or as a cluster, and Dask."""

import asyncio
import os
import random
import shutil
import socket
import ssl
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trustme

from live import Program, eventually
from opsbus.bus.connection import ImpatientClient
from opsbus.bus.server import nats_binary
from opsbus.cli.secrets import secrets

DEPLOY = Path(__file__).parent.parent / "deploy"


_untried = iter(random.SystemRandom().sample(range(12_000, 30_000), 5000))


def free_ports(count):
    """Below the range that the system hands out, so that none is taken while its server is down."""
    found = []
    while len(found) < count:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_untried))):
            found.append(port)
    return found


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


async def spawn(*command, variables=(), **options):
    process = await asyncio.create_subprocess_exec(
        *map(str, command),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env=os.environ | {name: str(value) for name, value in dict(variables).items()},
        start_new_session=True,
        **options,
    )
    return Program(process)


@asynccontextmanager
async def running(*command, **options):
    started = await spawn(*command, **options)
    try:
        yield started
    finally:
        await started.kill()
        print(started.output[-3000:])


class Site:
    """A copy of deploy/, with its secrets and a certificate for 127.0.0.1."""

    def __init__(self, folder):
        self.folder, self.deploy = folder, folder / "deploy"
        shutil.copytree(DEPLOY, self.deploy, ignore=shutil.ignore_patterns("secrets"))
        secrets(self.deploy / "secrets")
        self.ca, self.cert, self.key = (folder / name for name in ("ca.pem", "cert.pem", "key.pem"))
        authority = trustme.CA()
        issued = authority.issue_cert("127.0.0.1", "localhost")
        authority.cert_pem.write_to_path(self.ca)
        issued.cert_chain_pems[0].write_to_path(self.cert)
        issued.private_key_pem.write_to_path(self.key)

    def secret(self, name):
        return (self.deploy / "secrets" / name).read_text()

    def login(self, user):
        """As settings."""
        return {"nats_user": user, "nats_password_file": self.deploy / "secrets" / f"nats_{user}"}

    def trust(self):
        return ssl.create_default_context(cafile=self.ca)

    async def connect(self, user, urls, **options):
        client = ImpatientClient()
        await client.connect(urls, user=user, password=self.secret(f"nats_{user}"), **options)
        return client

    @asynccontextmanager
    async def server(self, **options):
        """Yields the address of one server with the shipped configuration."""
        (port,), config = free_ports(1), self.deploy / "nats" / "server.conf"
        store = self.folder / "store"
        async with running(nats_binary(), "-c", config, "-p", port, "-sd", store, **options) as one:
            await one.prints("Server is ready")
            yield f"nats://127.0.0.1:{port}"

    def cluster_member(self, number, ports, route_ports):
        """Its command, and its variables."""
        routes = ",".join(f"nats://127.0.0.1:{port}" for port in route_ports)
        command = [nats_binary(), "-c", self.deploy / "nats" / "cluster.conf", "-n", f"n{number}"]
        command += ["-p", ports[number], "-sd", self.folder / f"n{number}", "--routes", routes]
        files = {"NATS_CERT": self.cert, "NATS_KEY": self.key, "NATS_CA": self.ca}
        quoted = {name: f'"{path}"' for name, path in files.items()}
        return command, quoted | {"NATS_ROUTE": f"127.0.0.1:{route_ports[number]}"}

    def dask(self, role, port):
        """The command of a scheduler or a worker, over TLS."""
        command = [sys.executable, "-m", "dask", role, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--tls-ca-file", self.ca]
        command += ["--tls-cert", self.cert, "--tls-key", self.key, "--protocol", "tls"]
        if role == "scheduler":
            return [*command, "--port", port]
        command += ["--preload", "opsbus.runtime.cluster_worker"]  # as the manual advises
        return [*command, f"tls://127.0.0.1:{port}", "--nthreads", 1, "--no-nanny"]

    def dask_settings(self):
        return {"cluster_ca": self.ca, "cluster_cert": self.cert, "cluster_key": self.key}

    @asynccontextmanager
    async def scheduler(self):
        """Yields its port."""
        (port,) = free_ports(1)
        patience = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "1s"}  # as the manual advises
        async with running(*self.dask("scheduler", port), variables=patience) as scheduler:
            await eventually(lambda: "Scheduler at" in scheduler.output)
            yield port
