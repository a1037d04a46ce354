"""Every branch outage of case9241pegase on two Dask workers over TLS, and on two local ones.

uv run --group peers python benchmarks/dask_workers.py
"""

import asyncio
import io
import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import common

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from deployed import Site, running
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.grid.outages import Criteria
from opsbus.runtime.cluster import Cluster
from opsbus.runtime.pool import Pool
from opsbus.runtime.settings import Settings
from opsbus.runtime.worker import load_kernels


def compare(settings: Settings) -> list[float]:
    network = common.solved_case("case9241pegase")
    run = partial(assess, PowerFlow.at(network, network.point), Criteria("branches", False))
    with Cluster(network, settings) as cluster, Pool(network, 2) as pool:
        pool.wait_until_ready()
        remote, local = (run(executor=executor).outcomes for executor in (cluster, pool))
        for table in ("summaries", "breaches"):
            if getattr(remote, table).tobytes() != getattr(local, table).tobytes():
                raise SystemExit(f"the {table} differ")
        return common.by_turns(3, partial(run, executor=cluster), partial(run, executor=pool))


async def measure(site: Site) -> list[float]:
    async with site.scheduler() as port:
        worker = partial(running, *site.dask("worker", port))
        async with worker() as first, worker() as second:
            for one in (first, second):
                await one.prints("Registered to")
            files = {name: str(path) for name, path in site.dask_settings().items()}
            return await asyncio.to_thread(
                compare, Settings(cluster=f"tls://127.0.0.1:{port}", **files)
            )


if __name__ == "__main__":
    common.print_machine("numba", "distributed")
    load_kernels()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        dask_s, local_s = asyncio.run(measure(Site(Path(folder))))
    print(f"Dask {dask_s:.2f} s, local {local_s:.2f} s: {local_s / dask_s:.0%} of the speed")
