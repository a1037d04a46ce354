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
DCLINE = (
    "fbus",
    "tbus",
    "status",
    "Pf",
    "Pt",
    "Qf",
    "Qt",
    *("Vf", "Vt", "Pmin", "Pmax", "QminF", "QmaxF", "QminT", "QmaxT"),
    "loss0",
    "loss1",
)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in order. That is not the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
