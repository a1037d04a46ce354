"""The columns of a MATPOWER version 2 case, shared by its reader and its writer."""

BUS = (
    "bus_i",
    "type",
    "Pd",
    "Qd",
    "Gs",
    "Bs",
    "area",
    "Vm",
    "Va",
    "baseKV",
    "zone",
    "Vmax",
    "Vmin",
)
GEN_USED = ("bus", "Pg", "Qg", "Qmax", "Qmin", "Vg", "mBase", "status", "Pmax", "Pmin")
GEN_CURVE = ("Pc1", "Pc2", "Qc1min", "Qc1max", "Qc2min", "Qc2max")
GEN_UNUSED = (*GEN_CURVE, "ramp_agc", "ramp_30", "ramp_q", "apf")
GEN = (*GEN_USED, *GEN_CURVE, "ramp_agc", "ramp_10", "ramp_30", "ramp_q", "apf")
BRANCH_REQUIRED = (
    "fbus",
    "tbus",
    "r",
    "x",
    "b",
    "rateA",
    "rateB",
    "rateC",
    "ratio",
    "angle",
    "status",
)
BRANCH = (*BRANCH_REQUIRED, "angmin", "angmax")
GENCOST = ("model", "startup", "shutdown", "n")
PIECEWISE, POLYNOMIAL = 1, 2
