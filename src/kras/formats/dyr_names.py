"""The names under which a model may stand in a dyr file."""

import re
from collections.abc import Callable
from dataclasses import replace

from kras.errors import quoted
from kras.formats.dyr_records import USER_MODEL
from kras.grid.readers.psse_records import Record, as_number

LOAD_SCOPES = ("BL", "OW", "ZN", "AR", "AL")  # a bus, an owner, a zone, an area or all; the first prevails

_OTHER_NAMES = {
    "DERA1": "DERAU1 DER_A",
    "GENTPJ": "GENTPJ1 GENTPJU1",
    "REECA1": "REECAU1 REEC_A",
    "REECB1": "REECBU1 REEC_B",
    "REECC1": "REECCU1 REEC_C",
    "REGCA1": "REGCAU1 REGC_A",
    "REGFMA1": "REGFMA1U REGFM_A1",
    "REPCA1": "REPCAU1 REPCTA1 REPCTAU1 REPC_A",
    "WTARA1": "WTARAU1",
    "WTDTA1": "WTDTAU1",
    "WTPTA1": "WTPTAU1",
    "WTTQA1": "WTTQAU1",
}
USUAL_NAME = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
# Models that do nothing until a threshold is crossed, or that only record.
_WITHOUT_EFFECT = {
    "switching events": "TOGGLE TOGGLER FAULT",
    "relays": (
        "VTGTPAT VTGDCAT FRQTPAT FRQDCAT VTGTPA VTGDCA FRQTPA FRQDCA DISTR1 CIROS1 RXR1 SLLP1 SLNOS1 SLYPN1 "
        "SCGAP2 TIOCR1 DPDTR1 LOEXR1 UVUFBLU1"
    ),
    "load shedding": " ".join(
        f"{relay}{scope}"
        for relay in ("LDSH", "LDS3", "LDST", "LVSH", "LVS3", "DLSH")
        for scope in LOAD_SCOPES
    ),
    "monitors": "VOLMAG VOLMG2 FLOW1 FLOW2 FLOW3 RELAY2 RELAY3 GENTMC SYSANG BSFREQ",
}
IDLE_KIND = {name: kind for kind, names in _WITHOUT_EFFECT.items() for name in names.split()}
# The records of loads and of switched shunts also begin with a bus.
_NOT_A_GENERATORS = re.compile(
    rf"USR(?!MDL)\w+|\w{{4}}({'|'.join(LOAD_SCOPES)})(U\d)?|CSSCS\w+|CHSVC\w+|SWSHN\w+|SVSMO\w+|ABBSVC\w+"
)
_ALLOCATION = {"USRMDL": 6, "USRLOD": 7}  # how many numbers stand between a user model's name and its values


def may_be_a_generators(record: Record) -> bool:
    """Whether the record of an unknown model can be taken to name a generator by its bus and id."""
    return not _NOT_A_GENERATORS.fullmatch(record.text("MODEL").upper())


def named(record: Record, value_count: Callable[[str], int | None]) -> tuple[Record, bool]:
    """The record in its usual form, with its model's usual name as its subject.

    `value_count` says how many values a model has, if kras knows it. The second result is true for a
    user-written model that was taken for a known one by its name and its length alone.
    """
    fields = record.fields
    name = wrapper = record.text("MODEL").upper()
    if USER_MODEL.fullmatch(wrapper):
        name = next((text.upper() for text in fields[2:4] if len(text) > 2 and as_number(text) is None), name)
        if wrapper in _ALLOCATION:
            usual = fields[:3] + fields[4 + _ALLOCATION[wrapper] :]
            if name in USUAL_NAME and value_count(name) is None:
                return replace(record, subject=USUAL_NAME[name], fields=usual), False
            for known in (name, re.sub(r"U(\d)$", r"\1", name), re.sub(r"U1?$", "", name)):
                if value_count(known) == len(usual) - 3:
                    return replace(record, subject=known, fields=usual), True
        if name not in IDLE_KIND:
            name += " (user-written)"
    elif value_count(name) is None:
        name = USUAL_NAME.get(name, name)
    return replace(record, subject=quoted(name)[1:-1]), False
