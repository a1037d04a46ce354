from dataclasses import replace

import numpy as np
import pytest

import grids
import opsbus
from opsbus.formats.supplement import supplemented
from opsbus.formats.table_writer import write_tables


@pytest.fixture
def network(tmp_path):
    return opsbus.read_case(grids.awkward(tmp_path))


@pytest.fixture
def costless(network):
    return replace(network, generators=replace(network.generators, p_cost=()))


@pytest.fixture
def supply(tmp_path):
    def supply(network, *tables):
        paths = [tmp_path / f"extra{k or ''}.csv" for k in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            path.write_text(table, encoding="utf-8")
        return supplemented(network, *paths)

    return supply


@pytest.mark.parametrize(
    "table",
    [
        "gen,cost_per_mwh,ramp_10_mw,p_max_mw,q_min_mvar,may_move\n3,7.5,20,30,-8,no\n",
        "Units\n\nBus;Unit;Cost ($/MWh);Ramp (MW/min);Pmax;Qmin (Mvar);May move?\n"
        "3;02;7,5;2;30;-8;Não",
        "Bus Number,Id,c1,RAMP_10,PMAX,QMIN,dispatchable\n3.0,2.0,7.5,20,30,-8,FALSE\n",
        "id,bus,marginal cost,ramp 10 min,max MW,min Mvar,movable\n3,3,7.5,20,30,-8,0\n",
    ],
)
def test_a_unit_row(network, supply, table):
    result = supply(network, table)
    units = result.generators
    assert units.p_cost[2].coefficients == (0.1, 7.5, 0)  # the case's square term stays
    assert (units.ramp_10[2], units.p_min[2], units.p_max[2]) == (0.2, 0.05, 0.3)
    assert units.q_min[1:3].tolist() == [-0.1, -0.08]
    assert (np.flatnonzero(units.is_held).tolist(), result.notices) == ([2], ())


def test_the_files_own_ids_come_before_the_order(network, supply):
    units = replace(network.generators, name=("1", "2", "G1", "1", "1", "1"))
    branches = replace(network.branches, circuit=tuple("111") + ("BL", "1") + ("1",) * 6)
    named = replace(network, generators=units, branches=branches)
    table = "bus,unit,p_max_mw,branch,rate_a_mva\n3,2,77,,\n3,g1,11,,\n,,,12-3-bl,99\n"
    result = supply(named, table)
    assert result.generators.p_max[1:3].tolist() == [0.77, 0.11]
    assert result.branches.rate_a[3:5].tolist() == [0.99, 1.2]


def test_every_sheet_of_a_workbook(tmp_path, network):
    sheets = {
        "About": (["Summer ratings"], []),
        "Lines": (["From", "To", "Ckt", "Rate A", "rateC", "km"], [[12, 3, 2, 90.125, None, 5]]),
        "Buses": (["bus", "Vmin", "vm_max_pu"], [[9, 0.95, None], [41, None, 1.025]]),
    }
    write_tables(tmp_path / "extra.xlsx", sheets)
    result = supplemented(network, tmp_path / "extra.xlsx")
    assert (result.branches.rate_a[4], result.branches.rate_c[4]) == (0.90125, 1.4)
    assert result.buses.vm_min[5:].tolist() == [0.9, 0.95]
    assert result.buses.vm_max[5:].tolist() == [1.025, 1.1]
    assert "sheet About: it has no" in result.notices[0]
    assert "sheet Lines, line 1: the column 'km' is not understood" in result.notices[1]


def test_units_that_no_table_prices_are_held(costless, supply):
    result = supply(costless, "gen,c2,c1,c0\n1,0.5,10,3\n5,,,9\n", "gen,c1\n2,20\n")
    assert [cost(10) for cost in result.generators.p_cost] == [153, 200, 0, 0, 9, 0]
    assert result.generators.is_held.tolist() == [False, False, True, True, True, True]
    assert "held at their output, at zero cost: gen.3, gen.4, gen.5, gen.6" in result.notices[0]


def test_a_unit_without_a_cost_cannot_be_set_free(costless, supply):
    with pytest.raises(opsbus.InputError, match="line 3: this unit may move, but has no cost"):
        supply(costless, "gen,c1,may_move\n1,10,yes\n2,,yes\n")


def test_limits_alone_add_no_costs_and_the_last_table_wins(costless, supply):
    units = supply(costless, "gen,pmax\n1,200\n2,50", "gen,pmax\n1,250").generators
    assert (units.p_cost, units.is_held.any(), units.p_max[:2].tolist()) == ((), False, [2.5, 0.5])


@pytest.mark.parametrize(
    ("table", "notice"),
    [
        ("gen,pmin,Pmin (pu)\n1,10,0.1", "'Pmin (pu)' is not understood"),
        ("branch,rate_c_mva,Rate C (%)\n1,900,120", "'Rate C (%)' is not understood"),
        ("gen,ramp_10_mw\n1,0", "line 2: a ramp of 0 means no limit"),
        ("branch,rate_a_mva\n1,150", "line 2: the rating after an outage"),
    ],
)
def test_what_may_surprise_gets_a_notice(network, supply, table, notice):
    assert notice in supply(network, table).notices[0]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("gen,colour\n1,red", ": the table has nothing to supply"),
        ("gen,pmax\n1,", ": the table has nothing to supply"),
        ("gen,pmax\n7,1", ", line 2: there is no gen.7"),
        ("bus,pmax\n3,50", ", line 2: bus 3 has 2 units"),
        ("bus,pmax\n9,50", ", line 2: bus 9 has no unit"),
        ("bus,vmin\n99,1", ", line 2: there is no bus 99"),
        ("gen,bus,pmax\n1,3,50", ", line 2: gen.1 (bus 70) is not where"),
        ("gen,pmax\n,50", ", line 2: this row has p_max_mw, but does not say whose"),
        ("branch,rate_a\n3-12,50", ", line 2: 2 circuits join 3-12"),
        ("branch,rate_a\n12-Aug,50", ", line 2: '12-Aug' is a date"),
        ("branch,rate_a\n10,50\n41-8,60", ", line 3: rate_a_mva is 60 here, but 50 on line 2"),
        ("branch,rate_a\n1,-5", ", line 2: rate_a_mva cannot be -5"),
        ("gen,pmax\n2,5", ", line 2: p_min_mw 10 is above p_max_mw 5"),
        ("gen,c1\n2,nan", ", line 2: cost_per_mwh cannot be nan"),
        ("gen,may_move\n2,maybe", ", line 2: may_move must be yes or no"),
        ("bus,vmax\n9,105", ", line 2: vm_max_pu cannot be 105"),
        ("gen;pmax\n1;1.200", ", line 2: p_max_mw '1.200' is ambiguous"),
    ],
)
def test_a_bad_table_gets_its_line_and_cause(network, supply, table, cause):
    with pytest.raises(opsbus.InputError) as error:
        supply(network, table)
    assert f"extra.csv{cause}" in str(error.value)
