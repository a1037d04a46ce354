"""The bridge and the outstation, against each other and against hat-drivers, over loopback."""

import socket
import subprocess
import sys
import time

import pytest
from pytest import approx

from iec104_rig import control_centre, free_port, peer
from live import eventually, program
from opsbus.errors import InputError
from opsbus.grid.points import Accuracy, PointTable
from opsbus_services.iec104.addresses import resolve
from opsbus_services.iec104.asdu import Asdu

TABLE = """tag,point,scale,sign,ioa,command_ioa
G2_KW,gen.2.p,0.001,-1,1,101
G3_MW,gen.3.p,,,2,102
G1_MW,gen.1.p,,,3,
V2_KV,bus.2.vm,0.0625,,4,70000
V3,bus.3.vm,,,5,104
V5,bus.5.vm,,,6,
CB2,branch.2.closed,,,7,
CB3,branch.3.closed,,,8,
TAP,branch.1.tap,,,70001,
UNWIRED,bus.6.vm,,,,
"""
# Units of wscc9: id, bus, MW, pu, and the changes in both.
GEN2, GEN3 = (2, 2, 150.0, 1.03125, -13.0, 0.00625), (3, 3, 98.0, 1.025, 13.0, 0.0)


@pytest.fixture
def table(tmp_path):
    (tmp_path / "points.csv").write_text(TABLE)
    return tmp_path / "points.csv"


@pytest.fixture
async def centre():
    async with control_centre("wscc9") as centre:
        yield centre


def bridge(centre, port, *flags, **settings):
    return program("iec104", f"127.0.0.1:{port}", "--nats", centre.url, *flags, **settings)


def simulator(port, *flags, case="wscc9"):
    return program("simulate", case, "--iec104", port, "--noise", 0, "--scan-s", 0.2, *flags)


def point(address, kind, value, flag=None, **more):
    return {"address": address, "kind": kind, "value": value, "flag": flag, **more}


async def test_the_bridge_reads_each_type_and_quality_of_an_independent_outstation(centre, table):
    port = free_port()
    async with peer("outstation", port) as station:
        await station.do("hold", points=[point(1, "float", -163000), point(70001, "float", 0.978)])
        async with bridge(centre, port, "--points", table, point_age_s=3000) as running:
            await centre.shows({"G2_KW": -163000, "TAP": 0.978})
            assert centre.frames[0].model == centre.network.id

            # All at one address, which the interrogation gave as a float.
            for kind, sent, flag, wanted in [
                ("single", 1, None, 1),
                ("single", 0, None, 0),
                ("single", 1, "blocked", None),
                ("double", 2, None, 1),
                ("double", 1, None, 0),
                ("double", 0, None, None),
                ("double", 3, None, None),
                ("double", 2, "not_topical", None),
                ("step", (-7, False), None, -7),
                ("step", (9, True), None, None),
                ("normalised", -0.5, None, approx(-0.5, abs=1e-4)),
                ("scaled", -1234, None, -1234),
                ("scaled", 1, "overflow", None),
                ("float", 2.5, "substituted", 2.5),
                ("float", 2.5, "invalid", None),
                ("float", float("nan"), None, None),
            ]:
                since = len(centre.frames)
                points = [point(1, kind, sent, flag, timed=True), point(2, kind, sent, flag)]
                await station.do("report", points=points)
                await eventually(lambda since=since: len(centre.latest(since)) == 2)
                assert centre.latest(since) == {"G2_KW": wanted, "G3_MW": wanted}, (kind, sent)

            since = len(centre.frames)
            strays = [point(3, "float", 1, station=2), point(4, "float", 1, test=True)]
            await station.do("report", points=[*strays, point(999, "float", 1)])
            await station.do("report", points=[point(5, "float", 1)])
            await centre.shows({"V3": 1})
            assert centre.latest(since) == {"V3": 1}
            await running.prints("not in the point table, such as 999")


async def test_the_bridge_outlasts_its_outstation_and_by_default_sends_no_command(centre, table):
    port = free_port()
    async with bridge(centre, port, "--points", table, point_age_s=1) as running:
        await running.prints("no answer from 127.0.0.1")
        for run, value in enumerate((1.5, 2.5), 1):
            async with peer("outstation", port) as station:
                await station.do("hold", points=[point(run, "float", value)])
                since = len(centre.frames)
                await eventually(lambda since=since: centre.latest(since))
                assert list(centre.latest(since).values()) == [value]  # and nothing from before
                await centre.advise(f"a{run}", GEN2)
                await station.next("interrogation", skip=len(station.all("interrogation")) + 2)
                assert not station.all("command")
            await eventually(lambda run=run: running.output.count("lost the connection") == run)
        assert await running.interrupt() == 0


async def test_only_accepted_advice_is_sent_and_only_once(centre, table):
    port = free_port()
    async with bridge(centre, port, "--points", table, "--send-setpoints") as running:
        await running.prints("Accepted advice is sent")
        await centre.advise("early", GEN3)
        await running.prints("early is not sent: the outstation is not connected")
        async with peer("outstation", port) as station:
            await running.prints("connected to")
            await centre.advise("offered", GEN3, status="recommended")
            await centre.advise("gone", GEN3, status="withdrawn")
            await centre.advise("gone", GEN3)
            await centre.advise("old", GEN3, expires=time.time() - 1)
            await centre.advise("foreign", GEN3, model="another")
            await centre.advise("unwired", GEN3, (1, 1, 60.0, 1.04, -11.0, 0.0))
            await centre.advise("wild", GEN2, (3, 3, float("nan"), 1.0, 1.0, 0.0))
            await centre.advise("good", GEN2, GEN3)
            await centre.advise("good", GEN2, GEN3, expires=time.time() + 600)
            await centre.advise("bad", (3, 3, 666.0, 1.0, 1.0, 0.0), GEN2)
            await centre.advise("last", (3, 3, 90.0, 1.0, 1.0, 0.0))
            await running.prints("last: gen.3.p = 90 at address 102 was confirmed")
            await station.next("command", value=90)
            sent = [(command["address"], command["value"]) for command in station.all("command")]
    assert sent == [(101, -150000), (70000, 16.5), (102, 98), (102, 666), (102, 90)]
    for said in (
        "gone is not sent: it has been withdrawn",
        "old is not sent: it has expired",
        "foreign is not sent: it is for the model 'another'",
        "unwired is not sent: the point table has no command_ioa for gen.1.p",
        "wild is not sent: a command cannot carry gen.3.p",
        "bad is stopped with 0 of 3 commands confirmed: gen.3.p = 666 at address 102 was refused",
    ):
        assert said in running.output


async def test_an_independent_master_reads_and_commands_the_simulator(table, tmp_path):
    scenario, port = tmp_path / "scenario.toml", free_port()
    scenario.write_text(
        '[[event]]\nat_s = 0.2\ndropout = "V5"\n[[event]]\nat_s = 0.2\ntrip = "branch.3"'
    )
    flags = "--points", table, "--scenario", scenario, "--deadband", 0.5
    async with simulator(port, *flags) as plant:
        await plant.prints(r"branch\.3")
        async with peer("master", port) as master:

            async def reports(address, value):
                await eventually(
                    lambda: any(
                        data["value"] == approx(value)
                        for data in master.all("data", address=address, cause="SPONTANEOUS")
                    )
                )

            # A voltage alone leaves the unit's output as it was.
            await master.do("command", address=70000, value=16.5)
            await reports(4, 16.5)
            await master.do("interrogate")
            await master.next("interrogation", cause="ACTIVATION_TERMINATION")
            served = {
                data["address"]: (data["kind"], None if data["invalid"] else data["value"])
                for data in master.all("data", cause="INTERROGATED_STATION")
            }
            assert sorted(served) == [*range(1, 9), 70001]
            assert served[1] == ("FloatingValue", approx(-163000))
            assert served[5] == ("FloatingValue", approx(1.025))  # steady, and still valid
            assert served[6] == ("FloatingValue", None)
            assert (served[7], served[8]) == (("DoubleValue", 2), ("DoubleValue", 1))

            await master.do("command", address=104, value=7)
            assert (await master.next("command", address=104))["refused"]
            await master.do("command", address=101, value=-150000)
            assert not (await master.next("command", address=101))["refused"]
            await reports(1, -150000)
            assert len(master.all("data", address=5, cause="SPONTANEOUS")) <= 1
        assert await plant.interrupt() == 0


async def test_advice_goes_through_the_bridge_to_the_plant_and_shows_in_telemetry():
    port = free_port()
    async with (
        control_centre("brazil107") as centre,
        simulator(port, case="brazil107"),
        bridge(centre, port, "--send-setpoints"),
    ):
        network = centre.network
        tags = set(PointTable.usual(network, Accuracy()).tags)
        await eventually(lambda: {t for t, v in centre.latest().items() if v is not None} == tags)
        bus, p_mw = int(network.buses.id[network.generators.bus[0]]), centre.latest()["gen.1.p"] - 5
        await centre.advise("a", (1, bus, p_mw, 1.0, -5.0, 0.0))
        await centre.shows({"gen.1.p": approx(p_mw)})


async def test_an_interrogation_of_a_large_grid_is_whole(data):
    case, port = str(data / "matpower" / "case1354pegase.m"), free_port()
    async with control_centre(case) as centre, simulator(port, case=case), bridge(centre, port):
        tags = set(PointTable.usual(centre.network, Accuracy()).tags)
        await eventually(lambda: centre.latest().keys() == tags)


async def test_a_collapsed_grid_turns_invalid(centre, table, tmp_path):
    port, flags = free_port(), ("--points", table)
    async with simulator(port, *flags) as plant, bridge(centre, port, *flags, "--send-setpoints"):
        await centre.shows({"G3_MW": approx(85), "CB2": 1})
        await centre.advise("ruin", (3, 3, 1e5, 1.025, 1e5, 0.0))
        await plant.prints("collapsed")
        await centre.shows({"G3_MW": None, "CB2": None})


async def test_a_wrong_common_address_names_the_flag(centre):
    port = free_port()
    async with peer("outstation", port), bridge(centre, port, "--common-address", 2) as running:
        await running.prints(r"station 2 \(--common-address\) was refused \(unknown common")


async def test_a_port_in_use_names_the_flag():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with simulator(taken.getsockname()[1]) as plant:
            assert await plant.ended() == 2
    assert "(--iec104)" in plant.output


async def test_a_table_without_addresses_is_refused(centre, table):
    table.write_text("tag,point\nV,bus.1.vm\n")
    async with bridge(centre, free_port(), "--points", table) as running:
        assert await running.ended() == 2
    assert "column ioa" in running.output


@pytest.mark.parametrize("words", [["iec104", "127.0.0.1"], ["simulate", "wscc9", "--iec104", "1"]])
def test_without_c104_the_error_names_the_extra(words):
    script = "import sys; sys.modules['c104'] = None; from opsbus.cli.main import main; main()"
    ran = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    assert (ran.returncode, "opsbus[iec104]" in ran.stderr) == (2, True), ran.stderr


def test_an_outstation_is_a_host_and_perhaps_a_port():
    assert resolve("localhost") == ("127.0.0.1", 2404)
    assert resolve("127.0.0.1:5") == ("127.0.0.1", 5)
    for wrong in ("", "localhost:", "localhost:0", "localhost:65536", "localhost:x", "::1"):
        with pytest.raises(InputError, match="HOST:PORT"):
            resolve(wrong)


def test_a_sequence_counts_on_from_its_first_address_and_must_be_whole():
    frame = bytes.fromhex("6813 00000000 0b 82 1400 0100 ff0000 feff00 050080")
    assert Asdu.of(frame).readings() == {255: (-2, True), 256: (5, False)}
    with pytest.raises(ValueError, match="length"):
        Asdu.of(frame[:-1]).readings()
