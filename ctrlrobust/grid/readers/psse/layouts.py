"""The sections of a .raw file and the fields of their records, by PSS/E's names.

A field may be left out where ``=`` gives its default. Fields after the last one that is used
are not listed.
"""

from functools import cache

VERSIONS = (32, 33, 34, 35)

_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "transformer", "area"),
    *("two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "transfer", "owner", "FACTS", "switched shunt", "GNE"),
    "induction machine",
)
_RATES = " ".join(f"RATE{k}=0" for k in range(1, 13))
_LOAD = "I ID STATUS=1 AREA=1 ZONE=1 PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 OWNER=1"
_OUTPUT = "I ID PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0"
_MACHINE = "MBASE=0 ZR=0 ZX=1 RT=0 XT=0 GTAP=1 STAT=1 RMPCT=100 PT=9999 PB=-9999"
_LINE_ENDS = "GI=0 BI=0 GJ=0 BJ=0 STAT=1"

# Each record's layouts, by the version that brought them.
_LAYOUTS = {
    "bus": {32: "I NAME BASKV=0 IDE=1 AREA=1 ZONE=1 OWNER=1 VM=1 VA=0"},
    "load": {32: _LOAD, 34: f"{_LOAD} SCALE INTRPT DGENP=0 DGENQ=0 DGENF=0"},
    "fixed shunt": {32: "I ID STATUS=1 GL=0 BL=0"},
    "generator": {32: f"{_OUTPUT} {_MACHINE}", 35: f"{_OUTPUT} NREG {_MACHINE}"},
    "branch": {
        32: f"I J CKT R=0 X B=0 RATE1=0 RATE2=0 RATE3=0 {_LINE_ENDS}",
        34: f"I J CKT R=0 X B=0 NAME {_RATES} {_LINE_ENDS}",
    },
    "switching device": {34: f"I J CKT X=0.0001 {_RATES} STAT=1"},
    "switched shunt": {
        32: "I MODSW=1 ADJM=0 STAT=1 VSWHI=1 VSWLO=1 SWREG=0 RMPCT=100 RMIDNT BINIT=0",
        35: "I ID MODSW=1 ADJM=0 STAT=1 VSWHI=1 VSWLO=1 SWREG=0 NREG RMPCT=100 RMIDNT BINIT=0",
    },
    "transformer": {32: "I J K=0 CKT CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 NMETR NAME STAT=1"},
    "impedances": {32: "R1=0 X1 SBASE1=0 R2=0 X2 SBASE2=0 R3=0 X3 SBASE3=0 VMSTAR=1 ANSTAR=0"},
    "winding": {32: "WINDV=0 NOMV=0 ANG=0 RATE1=0 RATE2=0 RATE3=0"},
    "two-terminal DC": {32: "NAME MDC=0 RDC SETVL VSCHD"},
    "VSC DC": {32: "NAME MDC=1"},
    "converter": {32: "I TYPE MODE DCSET"},
}


def section_order(version: int) -> tuple[str, ...]:
    """Return the sections in the order of the file."""
    if version < 34:
        return _SECTIONS
    return ("system-wide", *_SECTIONS[:5], "switching device", *_SECTIONS[5:])


@cache
def layout(kind: str, version: int) -> dict[str, tuple[int, float | None]]:
    """Return the position and the default of each field."""
    layouts = [fields for since, fields in _LAYOUTS.get(kind, {}).items() if since <= version]
    fields = [field.partition("=") for field in layouts[-1].split()] if layouts else []
    return {
        name: (position, float(default) if default else None)
        for position, (name, _, default) in enumerate(fields)
    }
