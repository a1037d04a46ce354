"""`opsbus` with one guard removed, to show that the checks can fail:  unguarded.py GUARD ARGS"""

import sys

from opsbus.bus.events import AlarmList, Events
from opsbus.bus.lease import Lease
from opsbus.cli.main import main
from opsbus.runtime import http


async def nothing_stored(_):
    return AlarmList()


GUARDS = {
    # A replica that wakes from a pause may store what it likes, until it hears that it is deposed.
    "fence": [(Lease, "is_valid", True), (Lease, "_condition", lambda _: {})],
    # A replica that takes over does not read what its forerunner has stored.
    "handover": [(Events, "alarm_list", nothing_stored)],
    "ageing": [(http, "freshness", lambda *_: {"stale": False})],
}

if __name__ == "__main__":
    for guard in sys.argv.pop(1).split(","):
        for change in GUARDS[guard]:
            setattr(*change)
    main()
