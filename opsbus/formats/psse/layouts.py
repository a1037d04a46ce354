"""The fields of each kind of RAW record, by version.

Version 34 added node numbers at the ends of records, and version 35 moved them next to their
buses. Other programs mix the two up, so where a record shows its layout, that counts.
"""

from opsbus.formats.psse.fields import is_quoted
from opsbus.formats.psse.records import Layout, Record


def _layout(names: str) -> Layout:
    return {name: place for place, name in enumerate(names.split())}


def _numbered(names: str, count: int) -> str:
    return " ".join(f"{name}{k}" for k in range(1, count + 1) for name in names.split())


_OWNERS = _numbered("O F", 4)
_RATES_3, _RATES_12 = _numbered("RATE", 3), _numbered("RATE", 12)

HEADER = _layout("IC SBASE REV XFRRAT NXFRAT BASFRQ")
BUS_30 = _layout("I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER")
BUS = _layout("I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO")
LOAD = _layout("I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF TYPE")
FIXED_SHUNT = _layout("I ID STAT GL BL")
BRANCH_33 = _layout(f"I J CKT R X B {_RATES_3} GI BI GJ BJ STAT MET LEN {_OWNERS}")
BRANCH = _layout(f"I J CKT R X B NAME {_RATES_12} GI BI GJ BJ STAT MET LEN {_OWNERS}")
SWITCH = _layout(f"I J CKT X {_RATES_12} STAT NSTAT MET STYPE NAME")
TRANSFORMER = _layout(f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD")
IMPEDANCES = _layout("R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR")
AREA = _layout("I ISW PDES PTOL ARNAME")
TWO_TERMINAL = _layout("NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC")
VSC = _layout(f"NAME MDC RDC {_OWNERS}")
VSC_CONVERTER = _layout(
    "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG NREG RMPCT"
)
MULTI_TERMINAL = _layout("NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN")
DC_BUS = _layout("IDC IB AREA ZONE DCNAME IDC2 RGRND OWNER")
DC_BRANCH_30 = _layout("IDC JDC DCCKT RDC LDC")
DC_BRANCH = _layout("IDC JDC DCCKT MET RDC LDC")
FACTS = _layout(
    "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2 VSREF "
    "FCREG NREG MNAME"
)
INDUCTION_MACHINE = _layout(
    "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET H A B D E "
    "RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT"
)
NODE = _layout("NI NAME I STAT VM VA")
NODE_SWITCH = _layout(f"NI NJ CKT NAME TYPE STAT NSTAT X {_RATES_3}")
TERMINAL = _layout("I NI TYPE J K ID")

_BRIDGES = "IB N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP"
MULTI_TERMINAL_CONVERTER = _layout(f"{_BRIDGES} SETVL DCPF MARG CNVCOD")
_CONVERTER_34 = _layout(f"{_BRIDGES} IC IF IT ID XCAP ND")
_CONVERTER_35 = _layout(f"{_BRIDGES} IC ND IF IT ID XCAP")

_PLANT, _MACHINE = "I ID PG QG QT QB VS IREG", "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_GENERATOR_34 = _layout(f"{_PLANT} {_MACHINE} {_OWNERS} WMOD WPF NREG")
_GENERATOR_34_MOVED = _layout(f"{_PLANT} NREG {_MACHINE} {_OWNERS} WMOD WPF")
_GENERATOR_35 = _layout(f"{_PLANT} NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF")

_CONTROL = "RMA RMI VMA VMI NTP TAB CR CX CNXA"
_WINDING_33 = _layout(f"WINDV NOMV ANG {_RATES_3} COD CONT {_CONTROL}")
_WINDING_34 = _layout(f"WINDV NOMV ANG {_RATES_12} COD CONT {_CONTROL} NOD")
_WINDING_35 = _layout(f"WINDV NOMV ANG {_RATES_12} COD CONT NOD {_CONTROL}")

_BAND, _BLOCKS = "VSWHI VSWLO SWREG", _numbered("N B", 8)
_SHUNT_29 = _layout(f"I MODSW {_BAND} RMIDNT BINIT {_BLOCKS}")
_SHUNT_31 = _layout(f"I MODSW {_BAND} RMPCT RMIDNT BINIT {_BLOCKS}")
_SHUNT_34 = _layout(f"I MODSW ADJM STAT {_BAND} RMPCT RMIDNT BINIT {_BLOCKS} NREG")
_SHUNT_34_MOVED = _layout(f"I MODSW ADJM STAT {_BAND} NREG RMPCT RMIDNT BINIT {_BLOCKS}")
_SHUNT_35 = _layout(f"I ID MODSW ADJM STAT {_BAND} NREG RMPCT RMIDNT BINIT {_numbered('S N B', 8)}")


def generator(record: Record, version: int) -> Layout:
    if version < 34 or not _has_moved_node(record, version, _GENERATOR_34, "MBASE", "STAT"):
        return _GENERATOR_34
    has_baslod = version > 34 or len(record.fields) == len(_GENERATOR_35)
    return _GENERATOR_35 if has_baslod else _GENERATOR_34_MOVED


def winding(record: Record, version: int) -> Layout:
    if version < 34:
        return _WINDING_33
    moved = _has_moved_node(record, version, _WINDING_34, "RMA", "NTP")
    return _WINDING_35 if moved else _WINDING_34


def converter(record: Record, version: int) -> Layout:
    usual = _CONVERTER_35 if version > 34 else _CONVERTER_34
    return _by_quotes(record, "ID", usual, _CONVERTER_34, _CONVERTER_35)


def switched_shunt(record: Record, version: int) -> Layout:
    usual = {29: _SHUNT_29, 30: _SHUNT_31, 31: _SHUNT_31, 35: _SHUNT_35}.get(version, _SHUNT_34)
    if version > 33 and is_quoted(record.at(1)):
        return _SHUNT_35
    return _by_quotes(record, "RMIDNT", usual, _SHUNT_29, _SHUNT_31, _SHUNT_34, _SHUNT_34_MOVED)


def _has_moved_node(record: Record, version: int, unmoved: Layout, real: str, whole: str) -> bool:
    """A node number takes the place of a real field, and pushes another into a whole one's."""
    first, second = record.at(unmoved[real]), record.at(unmoved[whole])
    if first.isdecimal() and "." in second:
        return True
    return version > 34 and not ("." in first and second.isdecimal())


def _by_quotes(record: Record, name: str, *layouts: Layout) -> Layout:
    """The first layout that finds a quoted field under this name, or else the first of all."""
    return next((layout for layout in layouts if is_quoted(record.at(layout[name]))), layouts[0])
