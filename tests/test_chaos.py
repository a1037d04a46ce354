"""A few faults of each kind. benchmarks/faults.py runs hundreds, and times the recoveries."""

import chaos
from history import History
from live import eventually


async def test_faults_lose_nothing_and_double_nothing(tmp_path):
    faults = [("kill", "server"), ("pause", "service"), ("kill", "worker"), ("mute", "service")]
    faults += [("kill", "service"), ("kill", "dask")]
    history = await chaos.run(tmp_path, faults, seed=1)
    assert history.offences() == []
    assert {action for action, _ in history.confirmed} == {"acknowledge", "accept"}
    assert history.shown_fresh
    assert history.glimpsed
    assert all(history.gap_s(fault) > 0 for fault in range(len(faults)))


async def test_the_checker_fails_without_the_guards(tmp_path):
    async with chaos.Rig(tmp_path, without="handover") as rig:
        rig.alternates = False
        await eventually(lambda: rig.history.confirmed)
        for member in rig.members["service"][4:]:  # the two replicas of the alarms
            if await rig.leads(member):
                await member.stop()
                break
        history = await rig.finish()
    assert "doubled or lost: overload.branch.7 is raised" in "\n".join(history.offences())


def test_each_check_can_fail():
    alarm = {"id": "overload.branch.7", "state": "active", "severity": "critical", "time": 1}
    alarm |= {"event": "raised", "acknowledged": False, "user": None}
    first, second = (("setpoint", {"id": name, "status": "recommended"}) for name in "ab")
    stored = {1: ("alarm", alarm), 2: first}
    assert History(stored).offences() == []
    for history, words in [
        (History({}), "still overloaded"),
        (History(stored, glimpsed={3: alarm}), "is gone"),
        (History(stored, confirmed=[("acknowledge", alarm)]), "confirmed acknowledge"),
        (History(stored | {3: ("alarm", alarm)}), "doubled"),
        (History(stored | {3: second}), "two recommendations"),
        (History(stored, shown_fresh=[(10, 6, 0.1)]), "shown as fresh"),
    ]:
        (offence,) = history.offences()
        assert words in offence
