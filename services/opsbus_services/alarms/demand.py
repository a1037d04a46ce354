"""Watches for demand that vanishes: a great loss of load, or meters that have died."""

from collections import deque

import numpy as np

from opsbus.analysis.estimation.units import LEAST_LOAD
from opsbus.bus.outputs import Alarm, PowerFlowResult
from opsbus.grid.network import Network

WINDOW_S = 60.0  # a fall within this is sudden, and a level that outlasts it is believed
LEAST_LEFT = 0.6
DEMAND = "demand.grid"


class DemandWatch:
    def __init__(self, network: Network) -> None:
        self._model_mw = network.point.load_p.clip(min=0) * network.base_mva  # by bus
        # The peaks of the window, highest and oldest first: source time, time of receipt, MW.
        self._peaks = deque[tuple[float, float, float]](maxlen=1000)
        self._last_mw = 0.0
        self.alarm: Alarm | None = None

    def take(self, flow: PowerFlowResult) -> None:
        energised = np.array(flow.vm_pu) > 0
        now_mw = float(np.array(flow.load_p_mw).clip(min=0)[energised].sum())
        usual_mw = float(self._model_mw[energised].sum())
        # The end of a spike is no loss of load, so nothing counts as more than the model's.
        before_mw = min(self._recent_peak_mw(flow), float(self._model_mw.sum()))
        self._last_mw = now_mw
        if now_mw < LEAST_LEFT * before_mw:
            self._raise(now_mw, before_mw, f"has fallen suddenly from {before_mw:,.0f} MW to")
        elif now_mw < LEAST_LOAD * usual_mw:
            self._raise(now_mw, usual_mw, f"is {usual_mw:,.0f} MW in the model, but")
        else:
            self.alarm = None

    def _recent_peak_mw(self, flow: PowerFlowResult) -> float:
        """By the feed's clock too, so that a day that is replayed in a minute is not sudden."""
        source_time = flow.source_time or 0
        received = flow.received or 0
        peaks = self._peaks
        while peaks and max(abs(source_time - peaks[0][0]), received - peaks[0][1]) > WINDOW_S:
            peaks.popleft()
        while peaks and peaks[-1][2] <= self._last_mw:
            peaks.pop()
        peaks.append((source_time, received, self._last_mw))  # it held until this input came
        return peaks[0][2]

    def _raise(self, now_mw: float, usual_mw: float, how: str) -> None:
        self.alarm = Alarm(
            id=DEMAND,
            kind="demand",
            element="grid",
            severity="critical",
            value=now_mw,
            limit=usual_mw,
            text=f"the demand {how} {now_mw:,.0f} MW: is load lost, or is the feed wrong?",
        )
