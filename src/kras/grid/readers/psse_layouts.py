"""The order of the sections and of their fields, in each revision of a raw file.

Fields have the names of the JSON form, rawx. Those after the last one that kras reads are not listed.
"""

import functools

from kras.grid.readers.psse_records import layout_of

OLDEST = 23  # loads and transformers still stand in the records of buses and branches
REVISIONS = (OLDEST, *range(29, 37))

_GROUPS = (
    "multi-terminal DC line",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "FACTS device",
)
_RATINGS = " ".join(f"RATE{k}" for k in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_PLANT = "IBUS MACHID PG QG QT QB VS IREG"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_CONVERTER = "IP NB ANMX ANMN RC XC EBAS TR TAP"
_VSC = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS"

# For each kind of line: the revision in which a layout came in, and its fields.
_LAYOUTS = {
    "bus": {
        23: "IBUS IDE PL QL GL BL AREA VM VA NAME BASKV ZONE",
        29: "IBUS NAME BASKV IDE GL BL AREA ZONE VM VA",
        31: "IBUS NAME BASKV IDE AREA ZONE OWNER VM VA",
        33: "IBUS NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO",
    },
    "load": {
        29: "IBUS LOADID STAT AREA ZONE PL QL IP IQ YP YQ OWNER",
        31: "IBUS LOADID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE",
        34: "IBUS LOADID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENM",
    },
    "fixed shunt": {31: "IBUS SHNTID STAT GL BL"},
    "generator": {
        23: f"{_PLANT} {_MACHINE}",
        31: f"{_PLANT} {_MACHINE} {_OWNERS} WMOD WPF",
        35: f"{_PLANT} NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
    },
    "branch": {
        23: "IBUS JBUS CKT RPU XPU BPU RATE1 RATE2 RATE3 RATIO ANGLE GI BI GJ BJ STAT",
        29: "IBUS JBUS CKT RPU XPU BPU RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"IBUS JBUS CKT RPU XPU BPU NAME {_RATINGS} GI BI GJ BJ STAT",
    },
    "switching device": {34: f"IBUS JBUS CKT XPU {_RATINGS} STAT", 36: "IBUS JBUS CKT XPU RSETNAM STAT"},
    "transformer adjustment": {23: "IBUS JBUS CKT CONT RMA RMI VMA VMI STEP TAB COD"},
    "transformer": {29: f"IBUS JBUS KBUS CKT CW CZ CM MAG1 MAG2 NMET NAME STAT {_OWNERS} VECGRP ZCOD"},
    "impedances": {29: "R1_2 X1_2 SBASE1_2 R2_3 X2_3 SBASE2_3 R3_1 X3_1 SBASE3_1 VMSTAR ANSTAR"},
    "winding": {
        29: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATINGS} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATINGS} COD CONT NODE RMA RMI VMA VMI NTP TAB",
    },
    "two-terminal DC line": {23: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "DC converter": {23: _CONVERTER},
    "VSC DC line": {29: "NAME MDC RDC"},
    "VSC converter": {29: _VSC},
    "multi-terminal DC line": {23: "NAME NCONV NDCBS NDCLN MDC"},
    "multi-terminal converter": {23: "IB"},
    "FACTS device": {23: "NAME IBUS JBUS MODE"},
    "switched shunt": {
        23: "IBUS MODSW VSWHI VSWLO SWREG BINIT",
        29: "IBUS MODSW VSWHI VSWLO SWREG RMIDNT BINIT",
        30: "IBUS MODSW VSWHI VSWLO SWREG RMPCT RMIDNT BINIT",
        32: "IBUS MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT",
        35: "IBUS SHNTID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT",
    },
    "induction machine": {33: "IBUS IMID STAT"},
}


@functools.cache
def layout(kind: str, revision: int) -> dict[str, int]:
    """Where each field stands in this kind of line."""
    choices = [names for since, names in _LAYOUTS.get(kind, {}).items() if since <= revision]
    return layout_of(choices[-1] if choices else "")


def section_order(revision: int) -> list[str]:
    """The sections of a raw file, from the buses on."""

    def since(first: int, section: str) -> list[str]:
        return [section] if revision >= first else []

    if revision == OLDEST:
        first = ["bus", "generator", "branch", "transformer adjustment", "area", "two-terminal DC line"]
        return [*first, "switched shunt", "impedance correction", *_GROUPS]
    links = ["transformer", "area", "two-terminal DC line", "VSC DC line"]
    if revision <= 30:
        return [
            "bus",
            "load",
            "generator",
            "branch",
            *links,
            "switched shunt",
            "impedance correction",
            *_GROUPS,
        ]
    return [
        *("bus", "load", "fixed shunt"),
        *since(36, "voltage droop control"),
        "generator",
        *since(36, "switching device rating"),
        "branch",
        *since(34, "switching device"),
        *(*links, "impedance correction", *_GROUPS, "switched shunt", "GNE device", "induction machine"),
        *since(34, "substation"),
    ]
