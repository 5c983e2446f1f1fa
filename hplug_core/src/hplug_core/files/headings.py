"""What the names of columns say about their content."""

import re
from collections.abc import Sequence
from functools import lru_cache

_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-zD])")
_WORD = re.compile(r"[^\W_]+")

_TIME = re.compile(
    r"ds|ts|dt|mtu|utc|\w*(date|datetime|timestamp|tstp|datum)|time|stamp|zeit\w*|uhrzeit|horodat\w+"
    r"|fecha|hora|heure|tijd|day|week|month|quarter|year|period|interval|start|end|from|y+m+d+h*m*"
)
_METER = re.compile(
    r"(unique|meter|metering point|series|lcl) ?(id|no|number|name|code|serial)|meters?"
    r"|id|mpan|mprn|nmi|ean|cups|pdl|prm|zähler(nummer)?|zählpunkt|compteur"
    r"|contador|contatore|licznik|meternummer|esiid"
)
_PLACE = re.compile(
    r"((customer|client|account|household|house|home|building|site|premise|zone|region|area"
    r"|node|feeder|substation|station|location|city|device|sensor|series|item)"
    r" ?(id|no|number|name|code|key)?)|name|[\w ]+ id"
)
_READING = re.compile(
    r"y|values?|load|\w*demand|consumption|usage|energy|power|readings?|[kmg]wh?|wh"
    r"|wert|verbrauch|valeur|consommation|consumo"
)
_NOT_A_READING = re.compile(
    r"forecasts?|prices?|rrp|cost|temp|temperature|humidity|voltage|frequency|reactive|kvarh?"
    r"|lmp|\w*preis|\w*prijs|(el|spot)?pris|elspot|prix|precio|preço|prezzo|cena|hinta|kosten|coût|coste"
    r"|\w*temp[eé]ratuu?r[ea]?|\w*feuchte|\w*feuchtigkeit|humidité|humedad|umidità|pressure"
    r"|luftdruck|precipitation|niederschlag|irradiance|spannung"
)
_OTHER_UNIT = re.compile(
    r"[€£$¥℃℉]|[°º] ?[CF]\b|[(\[/] ?(%|eur|usd|gbp|aud|ct|hpa|m/s|hz|v)[)\]/]", re.IGNORECASE
)
_REMARK = re.compile(
    r"units?|uom|quality|status|flags?|notes?|comments?|remarks?|source|type|estimated|tariff"
    r"|events?|bemerkung(en)?|hinweis|remarques?|commentaires?|observaciones|opmerking(en)?|estado"
)
_ISSUE = re.compile(
    r"((forecast|model) )?(issued?|issuance|available|run|init|initiali[sz](ed|ation)|reference|ref"
    r"|publish(ed)?|publication|created|creation|as of|vintage)"
    r"( ?(at|on|date|time|datetime|timestamp|hour))*( (utc|gmt|local)[ \d]*)?"
)
_LEAD = re.compile(r"(forecast )?(lead( ?time)?|horizon)( (h|hours?|days?))?|(days|hours) ahead")
_TOTAL = re.compile(r"(grand )?(totals?|sum)|summe|gesamt|totale|totaal|somme")
_FLOWS = {
    "export": re.compile(
        r"export(s|ed)?|return(ed)?|feed ?in|inject(ed|ion)|generat(ed|ion)|produc(ed|tion)|pv"
        r"|solar|\w*einspeisung|\w*erzeugung|teruglevering|teruggeleverd|opwek|vertid[ao]|excedentes?"
        r"|immess[ao]|produzione|produksjon|produktion"
    ),
    "gas": re.compile(r"(erd|aard)?gas(verbrauch|verbruik)?|gaz|therms?|ccf"),
    "water": re.compile(r"water|\w*wasser|eau|agua|acqua|gallons?|litres?|liters?"),
    "heat": re.compile(r"steam|district heat(ing)?|\w*wärme|warmte"),
}
"""What a meter can measure other than the electricity that is drawn."""
_QUALIFIER = re.compile(r"electricity|grid|active|total|tariff|to|t?\d|m[3³]")


@lru_cache(maxsize=2**16)
def plain(name: str) -> str:
    """A name as lower-case words: ``"MeterID"`` and ``" meter_id"`` both give ``"meter id"``."""
    return " ".join(_WORD.findall(_CAMEL.sub(" ", name).lower()))


def means_time(name: str) -> bool:
    return _has_word(name, _TIME)


def means_issue(name: str) -> bool:
    """Whether it says when a forecast was made."""
    return bool(_ISSUE.fullmatch(plain(name)))


def means_lead(name: str) -> bool:
    return bool(_LEAD.fullmatch(plain(name)))


def means_meter(name: str) -> bool:
    """Whether the name can only be that of a column of ids."""
    return bool(_METER.fullmatch(plain(name)))


def means_place(name: str) -> bool:
    """Whether it names something that has a meter or a station, and so may hold ids."""
    return bool(_PLACE.fullmatch(plain(name)))


def means_reading(name: str) -> bool:
    return _has_word(name, _READING) and not means_other_quantity(name) and not means_remark(name)


def means_only_reading(name: str) -> bool:
    """Whether it says nothing else: "Load (kW)" does, and "Power Station" can be a meter."""
    return means_reading(name) and all(map(_READING.fullmatch, plain(name).split()))


def means_calendar(name: str) -> bool:
    return plain(name) in ("year", "quarter", "month", "week", "weekday", "day", "hour", "minute")


def means_other_quantity(name: str) -> bool:
    return _has_word(name, _NOT_A_READING) or bool(_OTHER_UNIT.search(name))


def means_only_other_quantity(name: str) -> bool:
    """Whether it says nothing else: "Price (€)" does, and "Price Street" can be a meter."""
    return bool(_NOT_A_READING.fullmatch(plain(name)) or _OTHER_UNIT.search(name))


def means_remark(name: str) -> bool:
    return _has_word(name, _REMARK)


def means_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(name)))


def mentions_total(name: str) -> bool:
    return _has_word(name, _TOTAL)


def flow_of(name: str) -> str:
    """The key in `_FLOWS`, or nothing for a name that may be of the electricity drawn."""
    words = plain(name)
    for flow, pattern in _FLOWS.items():
        if re.search(rf"\b({pattern.pattern})\b", words):
            return flow
    return ""


def other_flows(names: Sequence[str]) -> list[str]:
    """Those that measure something else than the rest. A table of gas alone is a load of gas."""
    flows = list(map(flow_of, names))
    main = "" if "" in flows else max(flows, key=flows.count)
    return [name for name, flow in zip(names, flows, strict=True) if flow != main]


def means_only_flow(name: str) -> bool:
    """Whether it says nothing else: "Gas (m3)" does, and "Gas Street" can be a meter."""
    patterns = (_READING, _QUALIFIER, *_FLOWS.values())
    return all(any(each.fullmatch(word) for each in patterns) for word in plain(name).split())


def means_nothing(name: str) -> bool:
    """Whether it is blank, or what a program calls a column that had no name."""
    return bool(re.fullmatch(r"|#|unnamed: \d+|index|level_0", name.lower()))


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, plain(name).split()))
