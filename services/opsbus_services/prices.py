"""Publishes the prices of active and reactive power for the newest loads and switching."""

from opsbus.analysis.prices.solve import solve_prices
from opsbus.analysis.resident import held
from opsbus.bus.columns import optimum_columns, point_of
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult, PricesResult
from opsbus.formats.market_tables import read_market
from opsbus.grid.market import Market
from opsbus.numerics.interior_point import Memory
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Follower, timed

_last = Memory()  # in the worker


class PricesService(Follower):
    name, niceness, starts_warm = "prices", 19, False

    def __init__(self, context: Context) -> None:
        given = context.settings
        files = given.capability, given.compensators, given.taps
        self.market = read_market(context.network, *files, given.reactive_cost)
        super().__init__(context)

    async def start(self) -> None:
        if self.network.generators.p_cost:
            await super().start()

    async def work(self, job: PowerFlowResult) -> None:
        result = await self.in_pool(solve, job, self.market, self.settings.opf_method)
        await self.publish_result(result, job)


def solve(flow: PowerFlowResult, market: Market, method: str) -> PricesResult:
    network = held(flow.model)
    point = point_of(network, flow)
    found, outcome = timed(lambda: solve_prices(network, point, market, method, _last))
    if not found:
        return PricesResult(**outcome)
    energy, losses, congestion = found.parts.tolist()
    return PricesResult(
        **outcome,
        **optimum_columns(found.optimum, point),
        reactive_cost=market.reactive_cost,
        cost_p=found.cost_p,
        cost_q=found.cost_q,
        cost_compensators=found.cost_compensators,
        price_energy=energy,
        price_losses=losses,
        price_congestion=congestion,
        settlement=sorted(found.settlement, key=lambda one: -abs(one.payment))[:MOST_LISTED],
    )
