"""A signal ends a long-running command, whatever its tasks, threads and children are doing."""

import asyncio
import os
import signal
from pathlib import Path

import pytest

from live import PATIENCE_S, Client, eventually, hosted, is_gone, program, state_of, true_case
from opsbus.bus.cancelling import stoppable
from opsbus.bus.server import embedded_server
from opsbus.cli.main import LONG_RUNNING

STUBBORN = Path(__file__).with_name("stubborn.py")


@pytest.fixture
async def url():
    async with embedded_server(0, None) as server:
        yield server.url


@pytest.fixture
def scratch(tmp_path_factory, monkeypatch):
    """The temporary folder of the programs that a test starts. A socket's path must be short."""
    folder = tmp_path_factory.mktemp("t")
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def stubborn(how, url, *services, **settings):
    arguments = "run", *services, "--case", "demo30", "--nats", url
    return program(STUBBORN, how, *arguments, script=True, **settings)


@pytest.mark.parametrize("turns", range(4))
async def test_a_cancellation_that_comes_with_the_result_is_not_lost(turns):
    """The console's loop. Python 3.11 loses the cancellation at one of these distances."""
    alarm = asyncio.Event()
    is_waiting = asyncio.Event()

    async def read_alarms():
        while True:
            alarm.clear()
            is_waiting.set()
            await asyncio.wait_for(alarm.wait(), 3600)

    task = asyncio.create_task(stoppable(read_alarms))
    await is_waiting.wait()
    await asyncio.sleep(0)
    task.cancel()
    for _ in range(turns):
        await asyncio.sleep(0)
    alarm.set()
    await asyncio.wait([task], timeout=PATIENCE_S)
    assert task.cancelled()


@pytest.mark.parametrize("how", ["swallows", "fails"])
async def test_a_duty_that_does_not_take_its_cancellation_is_stopped(url, how):
    async with stubborn(how, url, "alarms") as host:
        await host.prints("Waiting for input")
        assert await host.interrupt() == 0
    assert ("swallowed" in host.output) == (how == "swallows")
    assert "starts again" not in host.output


async def test_a_fork_server_that_is_loading_is_not_waited_for(url, tmp_path, monkeypatch):
    source = "import time\nprint('loading', flush=True)\ntime.sleep(3600)\n"
    (tmp_path / "endless_import.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    async with stubborn("loads", url, "powerflow", "contingency") as host:
        await host.prints("loading")
        family = host.family()
        assert await host.interrupt() == 0
        await eventually(lambda: all(map(is_gone, family)))
    assert "leaked" not in host.output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_second_signal_ends_it_and_loses_no_alarm(scratch, tmp_path, number):
    arguments = "up", "demo30", "--data", tmp_path
    async with hosted(STUBBORN, "blocks", *arguments, script=True, stale_s=600) as grid:
        await grid.solved("state", "contingency", **state_of(true_case(6)))
        alarm = await grid.next("alarm", element="branch.7")
        await eventually(lambda: is_listed(grid, alarm))
        host = grid.host
        family = host.family()
        assert host.workers()
        assert list(scratch.iterdir())
        host.process.send_signal(number)
        await host.prints("blocked")
        host.process.send_signal(number)
        assert await host.ended() == 128 + number
        await eventually(lambda: all(map(is_gone, family)))
    assert "leaked" not in host.output
    assert not list(scratch.iterdir())
    async with (
        embedded_server(0, str(tmp_path)) as server,
        hosted("run", "alarms", nats=server.url) as grid,
    ):
        assert await is_listed(grid, alarm)


async def is_listed(grid: Client, alarm):
    return alarm["id"] in [listed["id"] for listed in await grid.api("alarms")]


async def test_a_stop_that_takes_too_long_is_cut_short(url):
    async with stubborn("blocks", url, "alarms", "powerflow", test_stop_s=0.5) as host:
        await host.prints("Waiting for input")
        family = host.family()
        assert await host.interrupt() == 0
        await eventually(lambda: all(map(is_gone, family)))
    assert "it had not stopped after 0.5 s" in host.output


@pytest.mark.parametrize("command", LONG_RUNNING)
async def test_ctrl_c_during_the_imports_ends_it_quietly(command):
    async with program(STUBBORN, "imports", command, script=True) as host:
        await host.prints("importing")
        assert await host.interrupt() == 130
    assert host.output == "importing\n"
