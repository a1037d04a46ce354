from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    AsJson,
    Capability,
    Case,
    Compensators,
    Method,
    Output,
    Supplement,
    Taps,
    listed_numbers,
)
from opsbus.cli.study import answer, effort, first, print_json, show_devices, show_grid
from opsbus.cli.terminal import number, plain, say, table

if TYPE_CHECKING:
    from opsbus.api.reports import PricesReport


def prices(
    case: Case,
    capability: Capability = None,
    compensators: Compensators = None,
    taps: Taps = None,
    reactive_cost: Annotated[
        Literal["opportunity", "quadratic", "none"] | None,
        Option(help="What reactive power costs.", show_default="opportunity, given curves"),
    ] = None,
    load_scale: Annotated[float, Option(metavar="K", help="Multiply every load.")] = 1.0,
    compare: Annotated[
        bool, Option("--compare", help="Show the three reactive costs side by side.")
    ] = False,
    load_sweep: Annotated[
        list[str] | None, Option(metavar="LIST", help="Also try these scales, as in 0.75,1.25.")
    ] = None,
    power_factor_sweep: Annotated[
        list[str] | None, Option(metavar="LIST", help="Also try these, as in 0.85,0.9,1.")
    ] = None,
    new_compensator: Annotated[
        list[str] | None, Option(metavar="BUS[:MVAR[:COST]]", help="Find what one would be worth.")
    ] = None,
    method: Method = "interior-point",
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Price active and reactive power at each bus, and settle at those prices."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(
        network,
        lambda: opsbus.prices(
            network,
            capability,
            compensators,
            taps,
            reactive_cost=reactive_cost,
            load_scale=load_scale,
            method=method,
            compare=compare,
            load_sweep=listed_numbers(load_sweep, "--load-sweep"),
            power_factor_sweep=listed_numbers(power_factor_sweep, "--power-factor-sweep"),
            new_compensators=new_compensator or (),
        ),
        output,
        as_json=as_json,
    )
    if as_json:
        return print_json(report)
    show_grid(network, report, every=every)
    show_devices(network, report.devices, every=every)
    _show_settlement(report, every=every)
    _show_variants(report)
    surplus = -sum(one.payment for one in report.settlement)
    dearest = max(report.buses, key=lambda bus: bus.price_q)
    say(
        f"\n{network.name} costs {report.objective:,.2f} $/h: "
        f"{report.cost_p:,.2f} for active power, "
        f"{report.cost_q:,.2f} for the units' reactive power ({report.reactive_cost}) and "
        f"{report.cost_compensators:,.2f} for compensators. "
        f"Found in {effort(report.iterations, report.solve_s)}."
    )
    return say(
        f"Mean prices: {report.mean_price_p:.4f} $/MWh and {report.mean_price_q:.4f} $/Mvarh. "
        f"Reactive power is dearest at bus {dearest.id}, at {dearest.price_q:.4f}. "
        f"Loads pay {surplus:,.2f} $/h more than is paid out."
    )


def _show_settlement(report: "PricesReport", *, every: bool) -> None:
    payments, left_out = first(report.settlement, every=every)
    rows = [
        (
            one.party,
            one.element,
            *(number(value, 2) for value in (one.p_mw, one.q_mvar, one.payment_p, one.payment_q)),
            number(one.payment, 2),
            number(None if one.party == "load" else one.cost, 2),
        )
        for one in payments
    ]
    columns = ["party", "", ">MW", ">Mvar", ">for P", ">for Q", ">earns", ">its cost"]
    table("Settlement, $/h", columns, rows, left_out)


def _show_variants(report: "PricesReport") -> None:
    rows = [
        (
            one.name,
            *(number(x, 2) for x in (one.cost_p, one.cost_q, one.cost_compensators, one.losses_mw)),
            *(number(price, 4) for price in (one.mean_price_p, one.mean_price_q)),
            *(number(value, 2) for value in (one.worth, one.q_mvar)),
            plain(one.reason, "red"),
        )
        for one in report.variants
    ]
    costs = ">C(P)", ">C(Q)", ">C(Qc)", ">losses MW", ">mean $/MWh", ">mean $/Mvarh"
    table("Variants", ["with", *costs, ">worth $/h", ">at Mvar", ""], rows)
