"""The dispatch of least C(P) + C(Q) + C(Qc). Its prices are the multipliers of the bus balances."""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.opf.balance import power_balance, supply
from opsbus.analysis.opf.constraints import angle_limits, branch_ratings
from opsbus.analysis.opf.model import Model
from opsbus.analysis.opf.objectives import active_cost
from opsbus.analysis.opf.solve import OptimalFlow, Solved, optimise, starting_model
from opsbus.analysis.prices.offers import Offers
from opsbus.analysis.prices.split import split_price
from opsbus.arrays import Floats
from opsbus.grid.findings import Payment
from opsbus.grid.market import Market
from opsbus.grid.network import Network, OperatingPoint
from opsbus.numerics.interior_point import Memory
from opsbus.numerics.problem import Constraint, Linear, Problem, Variables


@dataclass(frozen=True, eq=False)
class Prices:
    optimum: OptimalFlow
    parts: Floats  # of the P price at each bus: energy, losses and congestion
    cost_p: float
    cost_q: float
    cost_compensators: float
    settlement: list[Payment]

    @property
    def means(self) -> tuple[float, float]:
        """Of the P and Q prices, over the energised buses."""
        flow = self.optimum.flow
        real = flow.topology.energised & ~flow.network.buses.is_star
        return float(self.optimum.price_p[real].mean()), float(self.optimum.price_q[real].mean())


def solve_prices(
    network: Network,
    point: OperatingPoint,
    market: Market,
    method: str = "interior-point",
    memory: Memory | None = None,
) -> Prices:
    network = market.applied(replace(network, point=point))
    model = starting_model(network, network.point, None, method).with_controls()
    auction = _Auction(market)
    return auction.cleared(optimise(model, auction.problem, method, memory=memory))


class _Auction:
    def __init__(self, market: Market) -> None:
        columns = np.array([one[:4] for one in market.compensators]).reshape(-1, 4).T
        self.market, self.buses, self.range = market, columns[0].astype(int), columns[1:3]
        self.cost_per_mvarh = columns[3] * (market.reactive_cost != "none")

    def problem(self, model: Model) -> Problem:
        low, high = self.range * model.topology.energised[self.buses]
        self.qc = Variables("compensation", np.zeros(len(low)).clip(low, high), low, high)
        self.offers = offers = Offers(self.market, model)
        rate = self.cost_per_mvarh * model.network.base_mva
        return Problem(
            variables=[*model.variables, *offers.variables, self.qc],
            constraints=[
                power_balance(model, supply(model, self.buses, q=self.qc)),
                branch_ratings(model),
                angle_limits(model),
                *offers.constraints,
            ],
            objective=[
                *active_cost(model),
                *offers.objective,
                Constraint("compensation", Linear.of(self.qc.at()), 0.0, 0.0, penalty=rate),
            ],
        )

    def cleared(self, solved: Solved) -> Prices:
        """`solved` is of the last problem that was made."""
        flow, (price_p, price_q), x = solved.flow, solved.prices, solved.optimum.x
        network, base = flow.network, flow.network.base_mva
        generators, ids = network.generators, network.buses.id.tolist()
        p_mw, q_mvar, qc_mvar = flow.point.gen_p * base, flow.point.gen_q * base, x[self.qc] * base
        active = [cost(p) for cost, p in zip(generators.p_cost, p_mw, strict=True)]
        cost_p, cost_q = active * flow.topology.running, self.offers.cost_by_unit(x)
        cost_qc = self.cost_per_mvarh * abs(qc_mvar)

        def payment(party: str, element: str, bus: int, power: complex, cost: float) -> Payment:
            earned = power.real * price_p[bus], power.imag * price_q[bus]
            values = power.real, power.imag, *earned, sum(earned), cost
            return Payment(party, element, ids[bus], *(float(value) + 0.0 for value in values))

        units = np.flatnonzero(flow.topology.running).tolist()
        drawn = flow.load * flow.topology.energised * base
        settlement = [
            *(
                payment(
                    "generator",
                    f"gen.{k + 1}",
                    generators.bus[k],
                    p_mw[k] + 1j * q_mvar[k],
                    cost_p[k] + cost_q[k],
                )
                for k in units
            ),
            *(
                payment("compensator", f"bus.{ids[bus]}", bus, 1j * qc_mvar[k], cost_qc[k])
                for k, bus in enumerate(self.buses.tolist())
            ),
            *(
                payment("load", f"bus.{ids[k]}", k, -drawn[k], 0)
                for k in np.flatnonzero(drawn).tolist()
            ),
        ]
        costs = float(np.sum(cost_p)), float(cost_q.sum()), float(cost_qc.sum())
        optimum = OptimalFlow(flow, sum(costs), price_p, price_q)
        return Prices(optimum, split_price(solved), *costs, settlement)
