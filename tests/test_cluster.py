"""Dask, over TLS, as real processes."""

import asyncio
import os
import time

import msgspec
import pytest
import pytest_asyncio

import opsbus
from deployed import Site, running
from live import eventually, hosted, state_of, true_case
from opsbus.analysis.resident import held
from opsbus.errors import ServiceError
from opsbus.runtime.cluster import Cluster
from opsbus.runtime.settings import Settings

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def dask(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("dask"))
    async with site.scheduler() as port, running(*site.dask("worker", port)):
        settings = {name: str(path) for name, path in site.dask_settings().items()}
        yield site, port, settings | {"cluster": f"tls://127.0.0.1:{port}"}


def without_times(report):
    return {k: v for k, v in msgspec.to_builtins(report).items() if not k.endswith("_s")}


async def test_the_studies_give_identical_results(dask, monkeypatch):
    *_, settings = dask
    for name, value in settings.items():
        monkeypatch.setenv(f"OPSBUS_{name.upper()}", value)
    studies = [
        lambda **how: opsbus.contingencies("brazil107", **how),
        lambda **how: opsbus.contingencies("demo30", corrective=True, **how),
        lambda **how: opsbus.stability("demo30", "demo30_machines", "demo30_faults", **how),
    ]
    for study in studies:
        remote = await asyncio.to_thread(study, cluster=settings["cluster"])
        assert without_times(remote) == without_times(study())


async def test_the_service_runs_its_outages_there(dask):
    *_, settings = dask
    services = "run", "powerflow", "contingency", "--case", "demo30"
    async with hosted(*services, embedded=True, **settings) as grid:
        verdict = await grid.solved("state", "contingency", **state_of(true_case(6)))
        assert len(grid.host.workers()) == 1  # the power flow's
    local = opsbus.contingencies(opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"]))
    assert (verdict["checked"], verdict["insecure"]) == (46, local.insecure)


async def test_workers_join_and_leave_in_mid_run_and_get_the_model_once(dask, tmp_path):
    (site, port, settings), network = dask, opsbus.read_case("demo30")
    gate, model = tmp_path / "gate", network.id

    def job():
        (tmp_path / str(os.getpid())).touch()
        while not gate.exists():
            time.sleep(0.01)
        return os.getpid(), id(held(model))

    with Cluster(network, Settings(**settings)) as cluster:
        await asyncio.to_thread(cluster.wait_until_ready)
        answers = [asyncio.wrap_future(cluster.submit(job)) for _ in range(20)]
        async with running(*site.dask("worker", port)) as second:
            await eventually((tmp_path / str(second.process.pid)).exists)
        gate.touch()
        ((worker, _),) = set(await asyncio.wait_for(asyncio.gather(*answers), 120))
        assert worker != second.process.pid


async def test_a_client_with_another_certificate_is_refused(dask, tmp_path):
    (*_, settings), stranger = dask, Site(tmp_path)
    forged = settings | {"cluster_cert": str(stranger.cert), "cluster_key": str(stranger.key)}
    with (
        Cluster(opsbus.read_case("wscc9"), Settings(**forged)) as cluster,
        pytest.raises(ServiceError, match="cannot reach"),
    ):
        await asyncio.to_thread(cluster.wait_until_ready)
