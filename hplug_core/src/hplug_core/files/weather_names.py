"""The usual names and units of the weather that the built-in models look for."""

import re
import unicodedata
from functools import lru_cache

import attrs

from hplug_core.files.headings import plain

Conversion = tuple[float, float]
"""A factor, and then a shift."""

AS_IS: Conversion = (1.0, 0.0)


@attrs.frozen
class Quantity:
    """A kind of weather, with the names and units under which files give it."""

    name: str
    unit: str
    names: str
    """A pattern for its names in lower case, with no spaces, accents or units."""
    units: dict[str, Conversion]
    """From a pattern for each unit's spellings, likewise, to what gives `unit`."""
    usual: tuple[float, float]
    """The range of a file's largest value, if it is in `unit`."""
    other_unit: str


_SHARES = {"pct|percent(age)?": AS_IS, "01|frac(tion)?": (100.0, 0.0)}
QUANTITIES = (
    Quantity(
        "temperature",
        "°C",
        r"(2m)?(air|ambient|outdoor|outside|drybulb|aussen|luft|buiten|ute)*"
        r"(temp|temperatuu?re?|temperatura)(air|2m|out(door|side)?|exterieure?|ambiente)*"
        r"|t2m?|2t|tair|tavg|tmean|tmp|tas|oat|drybulb|tttu|lampotila|teplota|sıcaklık"
        r"|температура|气温|気温|온도|기온",
        {
            "(deg(rees?)?)?(c|celsius)": AS_IS,
            "(deg(rees?)?)?(f|fahrenheit)": (5 / 9, -160 / 9),
            "(deg(rees?)?)?(k|kelvin)": (1.0, -273.15),
            "(01|tenths?(of)?)(deg(rees?)?)?(c|celsius)": (0.1, 0.0),
        },
        (-60, 55),
        "°F",
    ),
    Quantity(
        "humidity",
        "%",
        r"(2m)?(rel|relative)?(hum|humidity|humidite|humedad|umidita|h?umidade|(luft)?feuchte"
        r"|(luft)?feuchtigkeit|(lucht)?vochtigheid)(relativ[ae])?(2m)?|rh(2m?)?|r2|rhum|relh|rftu",
        _SHARES,
        (1.5, 105),
        "fraction",
    ),
    Quantity(
        "radiation",
        "W/m²",
        r"(surface)?(global|solar|shortwave)*(horizontal)?(radiation|irradiance|rad)"
        r"(downwards?|horizontal)?|ghi|ssrd|swgdn|dswrf|allskysfcswdwn|(global)?strahlung"
        r"|rayonnement(global)?|radiacion(solar|global)?|(globale)?straling",
        {"wm2": AS_IS, "kwm2": (1000.0, 0.0), "jm2(per)?h(our)?": (1 / 3600, 0.0)},
        (0, 1500),
        "kW/m²",
    ),
    Quantity(
        "cloud",
        "%",
        r"(total)?(clouds?|sky)(cover(age)?|iness)(total)?|clouds?(all)?|tcc|tcdc|bewolkung"
        r"|bedeckungsgrad|nebulosite|nubosidad|bewolking",
        {**_SHARES, "o[kc]tas?": (12.5, 0.0)},
        (9.5, 100),
        "fraction",
    ),
    Quantity(
        "wind",
        "m/s",
        r"(10m)?wind(speed|spd|geschwindigkeit|snelheid)?(10m)?|wspd|ws(10m?)?|si10|10si|sfcwind"
        r"|(vitesse(du)?)?vent|(velocidad(del)?)?viento|vento",
        {
            "ms1?|mps": AS_IS,
            "kmh1?|km?ph": (1 / 3.6, 0.0),
            "01ms": (0.1, 0.0),
            "mph": (0.44704, 0.0),
            "kn|kts?|knots?": (1852 / 3600, 0.0),
        },
        (0, 45),
        "km/h",
    ),
)
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*")
_CLOCK = re.compile(r"[,; ]*\b(?:hour[ -])?(end|start)(?:ing)?$", re.IGNORECASE)
_ENDING = ("shortwaveradiation", "ssrd")
"""Open-Meteo's and ECMWF's names, under which both stamp radiation by its interval's end."""
_PATTERNS = [
    re.compile(
        rf"(?:hourly)?(?:avg|average|mean)?(?:{quantity.names})(?:avg|mean)?"
        rf"(?:(?:in)?(?P<unit>{'|'.join(quantity.units)}))?"
    )
    for quantity in QUANTITIES
]


@attrs.frozen
class Recognized:
    """What a column's name says that it holds."""

    quantity: Quantity
    unit: str
    """As the header states it, or ``""``."""
    conversion: Conversion | None
    """None for a unit that cannot be converted, such as joules over an unstated time."""
    ends: bool | None
    """Whether its values are stamped by their interval's end, if the header tells."""


@lru_cache(maxsize=2**10)
def recognize(column: str) -> Recognized | None:
    """What a name such as "temperature_2m (°F)" or "wind_kph" holds."""
    split = _BRACKETS.fullmatch(column)
    name, stated = (_squeezed(split[1]), split[2].strip()) if split else (_squeezed(column), "")
    ends = True if name.startswith(_ENDING) else None
    if clock := _CLOCK.search(stated):
        stated, ends = stated[: clock.start()], clock[1].lower() == "end"
    if name == "t" and stated:  # Alone, it could as well be a time.
        name = "temp"
    for quantity, pattern in zip(QUANTITIES, _PATTERNS, strict=True):
        if match := pattern.fullmatch(name):
            if not (unit := stated or match["unit"]):
                return Recognized(quantity, "", AS_IS, ends)
            fitting = (
                conversion
                for spelling, conversion in quantity.units.items()
                if re.fullmatch(spelling, _squeezed(unit))
            )
            return Recognized(quantity, unit, next(fitting, None), ends)
    return None


def _squeezed(text: str) -> str:
    text = unicodedata.normalize("NFKD", text.replace("º", "").replace("%", "pct").casefold())
    text = unicodedata.normalize(
        "NFC", "".join(char for char in text if not unicodedata.combining(char))
    )
    return plain(text).replace(" ", "")
