"""The prices study, and its variants."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from opsbus.analysis.prices.solve import Prices, solve_prices
from opsbus.api.cases import Case, network_of
from opsbus.api.optimum import opf_fields
from opsbus.api.reports import PricesReport, Variant
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.element_names import Elements
from opsbus.formats.market_tables import File, read_market
from opsbus.grid.market import Compensator, Market, ReactiveCost
from opsbus.grid.network import Network, OperatingPoint
from opsbus.numerics.compiling import solver_clock

ANY_SIZE = 100.0  # per unit: a new compensator takes the size that pays best


def prices(
    case: Case,
    capability: File = None,
    compensators: File = None,
    taps: File = None,
    *,
    reactive_cost: ReactiveCost | None = None,
    load_scale: float = 1.0,
    method: str = "interior-point",
    compare: bool = False,
    load_sweep: Iterable[float] = (),
    power_factor_sweep: Iterable[float] = (),
    new_compensators: Iterable[str] = (),
) -> PricesReport:
    """Nodal prices of active and reactive power, and the settlement at them.

    The last four arguments ask for variants. A new compensator is `BUS[:MVAR[:COST]]`.
    """
    network = network_of(case)
    market = read_market(network, capability, compensators, taps, reactive_cost)
    point = _scaled(network.point, load_scale)
    changes = [
        *(_other_costs(market, point) if compare else ()),
        *((f"load × {k:g}", _scaled(network.point, k), market) for k in load_sweep),
        *((f"power factor {k:g}", _at_power_factor(point, k), market) for k in power_factor_sweep),
        *(_with_compensator(network, point, market, text) for text in new_compensators),
    ]
    started = solver_clock()
    found = solve_prices(network, point, market, method)
    variants = [_variant(network, found, market, method, *change) for change in changes]
    report = PricesReport(
        solve_s=solver_clock() - started,
        load_scale=load_scale,
        reactive_cost=market.reactive_cost,
        cost_p=found.cost_p,
        cost_q=found.cost_q,
        cost_compensators=found.cost_compensators,
        mean_price_p=found.means[0],
        mean_price_q=found.means[1],
        settlement=found.settlement,
        variants=variants,
        **opf_fields(found.optimum, *found.parts),
    )
    if market.reactive_cost == "none" and not reactive_cost:
        report.notices.append("without capability curves or reactive costs, reactive power is free")
    return report


Change = tuple[str, OperatingPoint, Market]


def _variant(
    network: Network,
    usual: Prices,
    usual_market: Market,
    method: str,
    name: str,
    point: OperatingPoint,
    market: Market,
) -> Variant:
    try:
        found = solve_prices(network, point, market, method)
    except NoSolutionError as error:
        return Variant(name, converged=False, reason=str(error))
    costs = found.cost_p, found.cost_q, found.cost_compensators
    variant = Variant(name, True, "", *costs, found.optimum.flow.losses_mw, *found.means)
    if market.compensators != usual_market.compensators:
        variant.worth = usual.optimum.objective - found.optimum.objective
        variant.q_mvar = [p.q_mvar for p in found.settlement if p.party == "compensator"][-1]
    return variant


def _other_costs(market: Market, point: OperatingPoint) -> Iterator[Change]:
    for cost in get_args(ReactiveCost):
        if market.curves or cost != "opportunity":
            yield f"reactive cost: {cost}", point, replace(market, reactive_cost=cost)


def _scaled(point: OperatingPoint, scale: float) -> OperatingPoint:
    if not 0 < scale <= 100:
        raise InputError(f"the load's scale must be above 0 and at most 100, not {scale}")
    return replace(point, load_p=scale * point.load_p, load_q=scale * point.load_q)


def _at_power_factor(point: OperatingPoint, factor: float) -> OperatingPoint:
    """Every load lags by it."""
    if not 0 < factor <= 1:
        raise InputError(f"a power factor must be above 0 and at most 1, not {factor}")
    lagging = point.load_p * math.tan(math.acos(factor))
    return replace(point, load_q=np.where(point.load_p > 0, lagging, point.load_q))


def _with_compensator(network: Network, point: OperatingPoint, market: Market, text: str) -> Change:
    """By default it costs what the others do on average. A negative size is a reactor's."""
    bus, *rest = str(text).split(":")
    try:
        numbers = list(map(float, rest))
    except ValueError:
        numbers = [math.nan]
    if len(numbers) > 2 or not np.isfinite(numbers).all() or min(numbers[1:], default=0) < 0:
        raise InputError(f"{text!r} is not a new compensator; write it like 26, 26:14 or 26:14:0.1")
    size = sorted([0, numbers[0] / network.base_mva]) if numbers else [-ANY_SIZE, ANY_SIZE]
    costs = numbers[1:] or [one.cost_per_mvarh for one in market.compensators] or [0.0]
    new = Compensator(Elements(network).bus(bus), size[0], size[1], float(np.mean(costs)), False)
    larger = replace(market, compensators=(*market.compensators, new))
    return f"a new compensator at bus {bus}", point, larger
