"""Small RAW files for tests, and a writer that shares no code with the reader."""

import math
from pathlib import Path

from opsbus.formats.psse.raw import read_raw

SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed_shunt": "FIXED SHUNT",
    "generator": "GENERATOR",
    "branch": "BRANCH",
    "switch": "SYSTEM SWITCHING DEVICE",
    "transformer": "TRANSFORMER",
    "area": "AREA",
    "two_terminal": "TWO-TERMINAL DC",
    "vsc": "VSC DC LINE",
    "correction": "IMPEDANCE CORRECTION",
    "multi_terminal": "MULTI-TERMINAL DC",
    "multi_section": "MULTI-SECTION LINE",
    "zone": "ZONE",
    "transfer": "INTER-AREA TRANSFER",
    "owner": "OWNER",
    "facts": "FACTS DEVICE",
    "switched_shunt": "SWITCHED SHUNT",
    "gne": "GNE",
    "induction": "INDUCTION MACHINE",
    "substation": "SUBSTATION",
}
SINCE = {"switch": 34, "substation": 34, "induction": 33}
THREE_BUSES = {
    "bus": ["1,'NORTH',230.0,3", "2,'SOUTH',115.0,1", "3,'EAST',13.8,2"],
    "generator": ["1,'1'"],
}


def raw(version=33, base=100.0, hz=60.0, **records):
    """A file with these lines in each section."""
    assert records.keys() <= SECTIONS.keys()
    keys = [key for key in SECTIONS if version >= SINCE.get(key, 0)]
    lines = [f"0, {base}, {version}, 0, 1, {hz} / a test case", "first title", ""]
    if version > 33:
        lines.insert(0, "@!IC,SBASE,REV,XFRRAT,NXFRAT,BASFRQ")
        lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"]
    for key, following in zip(keys, [*keys[1:], None], strict=True):
        begins = f", BEGIN {SECTIONS[following]} DATA" if following else ""
        lines += [*records.get(key, ()), f"0 / END OF {SECTIONS[key]} DATA{begins}"]
    return "\n".join([*lines, "Q", ""])


def read(text):
    return read_raw(Path("small.raw"), text)


def small(version=33, **records):
    """The network of three buses, with these records too."""
    return read(raw(version, **THREE_BUSES | records))


def record(*fields):
    quoted = (f"'{field}'" if isinstance(field, str) else f"{field:.15g}" for field in fields)
    return ",".join(quoted)


def raw_text(network, version=33):
    """The network in version 32 to 35. Stars become plain buses; controls and links are lost."""
    records = _bus_records(network, version) | _branch_records(network, version)
    records["generator"] = _generator_records(network, version)
    return raw(version, network.base_mva, network.frequency_hz, **records)


def _bus_records(network, version):
    buses, point, base = network.buses, network.point, network.base_mva
    records = {"bus": [], "load": [], "fixed_shunt": []}
    for k, number in enumerate(buses.id):
        name, place = buses.name[k] if buses.name else "", (buses.area[k], buses.zone[k])
        voltage = point.vm[k], math.degrees(point.va[k])
        band = (buses.vm_max[k], buses.vm_min[k]) * 2 if version > 32 else ()
        fields = number, name, buses.base_kv[k], buses.kind[k], *place, 1, *voltage, *band
        records["bus"].append(record(*fields))
        current = buses.current_p[k], buses.current_q[k]
        admittance = buses.admittance_p[k], -buses.admittance_q[k]
        p = point.load_p[k] - current[0] - admittance[0]
        q = point.load_q[k] - current[1] + admittance[1]
        if any(load := [part * base for part in (p, q, *current, *admittance)]):
            records["load"].append(record(number, "1", 1, *place, *load, 1, 1))
        if any(shunt := (buses.shunt_g[k] * base, buses.shunt_b[k] * base)):
            records["fixed_shunt"].append(record(number, "1", 1, *shunt))
    return records


def _generator_records(network, version):
    units, point, buses = network.generators, network.point, network.buses
    lines, counts, new = [], {}, (0,) * (version > 34)

    def mw(*values):
        return [min(max(value * network.base_mva, -1e30), 1e30) for value in values]

    for k, bus in enumerate(units.bus):
        counts[bus] = counts.get(bus, 0) + 1
        name = units.name[k] if units.name else str(counts[bus])
        held = buses.id[buses.remote_bus[bus]] if buses.remote_bus[bus] >= 0 else 0
        output = mw(point.gen_p[k], point.gen_q[k], units.q_max[k], units.q_min[k])
        machine = units.base_mva[k], units.source_r[k], units.source_x[k], 0, 0, 1
        state = int(point.gen_online[k]), 100 * buses.q_share[bus]
        fields = buses.id[bus], name, *output, point.gen_vm[k], held, *new, *machine, *state
        lines.append(record(*fields, *mw(units.p_max[k], units.p_min[k]), *new, 1, 1))
    return lines


def _branch_records(network, version):
    """A transformer has no field for charging or for a shunt at its second end."""
    branches, point, ids = network.branches, network.point, network.buses.id
    records, counts = {"branch": [], "transformer": []}, {}
    for k, ends in enumerate(zip(ids[branches.from_bus], ids[branches.to_bus], strict=True)):
        counts[frozenset(ends)] = counts.get(frozenset(ends), 0) + 1
        circuit = branches.circuit[k] if branches.circuit else str(counts[frozenset(ends)])
        name, status = branches.name[k] if branches.name else "", int(point.branch_closed[k])
        rates = [branches.rate_a[k], branches.rate_b[k], branches.rate_c[k]]
        rates = [rate * network.base_mva for rate in rates] + [0] * (9 if version > 33 else 0)
        impedance, near = (branches.r[k], branches.x[k]), (branches.from_g[k], branches.from_b[k])
        if branches.is_transformer[k]:
            control = 0, 0, *(0,) * (version > 34), 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0
            records["transformer"] += [
                record(*ends, 0, circuit, 1, 1, 1, *near, 2, name, status, 1, 1),
                record(*impedance, network.base_mva),
                record(point.tap_ratio[k], 0, math.degrees(branches.shift[k]), *rates, *control),
                record(1, 0),
            ]
        else:
            named, far = (name,) * (version > 33), (branches.to_g[k], branches.to_b[k])
            fields = *ends, circuit, *impedance, branches.b[k], *named, *rates, *near, *far, status
            records["branch"].append(record(*fields, 1, 0, 1, 1))
    return records
