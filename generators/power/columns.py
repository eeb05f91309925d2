"""Which of a table's columns are series of power, going by their names and units."""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from generators.instance import InputError

_KINDS = {
    "load": r"load|demand|consumption|\b(demd|last|netzlast|verbrauch|consommation)\b",
    "solar": r"solar|photovolta|\b(rt)?pv\b",
    "wind": r"wind(?!sor|ham|ow)",
}
_GENERATION = (
    r"generation|interchange|\b(gen|imports?|exports?|flows?|losses|other|renewables?|fossil|fuel"
    r"|gas|coal|lignite|oil|petroleum|nuclear|hydro\w*|bio\w+|waste|geothermal|marine|storage"
    r"|batter(y|ies))\b"
)
_POWER_UNIT = r"(?<![a-z/])(?<!per )[kmg]wh?\b(?! ?/)"
_POWER = rf"{_KINDS['load']}|{_POWER_UNIT}|generation|power|electricity"
_PRICE = (
    r"price|preis|prix|precio|[$€£]|/ ?[kmg]wh?\b|rrp\b|\b(rop|eep|lb?mp|smp|mcp|hoep|costs?|tariff"
    r"|congestion|usd|eur|euros?|gbp|aud|cad)\b|^(da|rt) (ec|cc|mlc)$"
)
_LABEL = (
    r"(\b(id|code|flag|version|status|quality|no|nr|num|number|index|count|holiday|weekend|season)"
    r"|(pt|node|region|bus|meter|site|station|zone|area)id)$|^is \w+$"
    r"|^(lat|lon|lng|latitude|longitude|elevation|runno|intervention|dispatchinterval|unnamed 0"
    r"|#|row|bus|node|area|zone|region|site|station|meter)$"
)
_WEATHER = (
    r"temperat|humid|pressure|irradia|radiation|speed|direction|cloud|precip|°|\bm/s\b|\bw/m"
    r"|\b(temp|t2m|dew|bulb|ghi|dni|dhi|rain|snow|deg|hdd|cdd)\b"
)
_OTHER = (
    r"frequency|voltage|emission|intensity|%|percent|\b(hz|kv|[km]varh?|co2|pct|share|factor)\b"
)
_DERIVED = r"forecast|predict|prognos|prévision|day ahead|imputed|adjusted|\bprofile\b"
_MEASURED = r"actual|observed|metered"
_TOTAL = r"total|\b(sum|system|ercot|nyca|nyiso|pjm|miso|caiso|spp|iso)\b"
_UNIT = re.compile(r"(?:^|[ _(\[])\(?([kmg])wh?[)\]]?$")
_MEGAWATTS = {"k": 1e-3, "m": 1.0, "g": 1e3}


def name_key(name: str) -> str:
    """A name without its unit, its letter case or its kind of separator."""
    return re.sub(r"[\s_-]+", " ", _UNIT.sub("", name.casefold())).strip()


def megawatts(name: str, caption: str) -> float:
    """A column's unit in MW."""
    unit = _UNIT.search(name.casefold()) or _UNIT.search(caption.casefold())
    return _MEGAWATTS[unit[1]] if unit else 1.0


def is_label(name: str) -> bool:
    """Whether numbers under this name tell things apart, and measure nothing."""
    return bool(re.search(_LABEL, _words(name)))


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name that a user means, whatever their letter case and spacing."""
    alike = (name for name in names if name.casefold().split() == wanted.casefold().split())
    return next(alike, None)


def listed(names: Collection[str]) -> str:
    shown = ", ".join(repr(name[:80]) for name in list(names)[:12])
    return shown + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


def unwanted(
    captions: Mapping[str, str], kind: str | None, plants: Collection[str]
) -> dict[str, str]:
    """The reason for leaving out each of these columns that is no series of this kind.

    With no kind, any power is wanted. A column that is named for one of the grid's `plants` stays.
    """
    known = set(map(name_key, plants)) - {""}
    words = {name: _words(f"{name} {caption}") for name, caption in captions.items()}
    reasons: dict[str, str] = {}

    def matching(pattern: str) -> set[str]:
        return {name for name in words if name not in reasons and re.search(pattern, words[name])}

    def leave_out(names: set[str], reason: str) -> None:
        """Unless nothing would remain: a wind speed will do as a shape, if it is all there is."""
        names = {name for name in names - reasons.keys() if name_key(name) not in known}
        if len(reasons) + len(names) < len(words):
            reasons.update(dict.fromkeys(names, reason))

    in_watts = matching(_POWER_UNIT)
    # ID and NO are Idaho and Norway among other places with two letters.
    places = {name for name in words if re.fullmatch(r"(?!MW)[A-Z]{2}", name)}
    labels = set(filter(is_label, words)) - in_watts - (places if len(places) > 1 else set())
    leave_out(labels - matching("(load|demand) no$"), "an id or a flag")
    if kind != "weather":
        prices = {name for name in matching(_PRICE) if name_key(name) not in known}
        if len(prices) + len(reasons) == len(words):
            raise InputError(
                f"it has prices ({listed(sorted(prices))}) and no column of power. To use one "
                "all the same, name it with --columns"
            )
        leave_out(prices, "a price")
        if kind is not None:
            others = "|".join(pattern for name, pattern in _KINDS.items() if name != kind)
            # A word such as "gas" tells only beside "load": alone, it may be in a utility's name.
            own = matching(_KINDS[kind])
            leave_out(matching(f"{others}|{_GENERATION}" if own else others) - own, f"not {kind}")
        weather = matching(_WEATHER) - in_watts
        # With no kind given, a file that is mostly weather and shows no power is a weather file.
        if kind or 2 * len(weather) <= len(words) or matching(_POWER) - weather:
            leave_out(weather, "weather")
        leave_out(matching(_OTHER) - in_watts, "not power")
        leave_out(matching(r"capacity(?! factor)|installed"), "a capacity")
        # Only beside the series itself: one zone's forecast is no copy of another's load.
        derived = {name: _stem(words[name]) for name in matching(_DERIVED)}
        originals = [_stem(words[name]) for name in words.keys() - derived.keys() - reasons.keys()]
        copies = {name for name, stem in derived.items() if any(map(stem.issubset, originals))}
        leave_out(copies, "a forecast or a copy of another column")
        leave_out({name for name in words if name_key(name) in ("total", "sum", "rto")}, "a total")
    return {name: reasons[name] for name in words if name in reasons}


def unwanted_values(values: pd.DataFrame, captions: Mapping[str, str]) -> dict[str, str]:
    """The same for what only the numbers show: a constant beside power, and a sum of the rest."""
    flat = (values.min() == values.max()) & (values.max() != 0)
    constant = [name for name in doubtful(captions) if flat[name] and not flat.all()]
    reasons = dict.fromkeys(constant, "a constant")
    rest = values.drop(columns=constant)
    half = rest.sum(axis=1) / 2
    for name in rest:
        named = rest.shape[1] > 2 and re.search(_TOTAL, _words(name))
        if named and np.isclose(rest[name].fillna(half), half, rtol=0.005).all():
            return reasons | {name: "a total"}
    return reasons


def doubtful(captions: Mapping[str, str]) -> list[str]:
    """The columns whose names say something other than power, or nothing where others' do."""
    words = {name: _words(f"{name} {caption}") for name, caption in captions.items()}
    power = "|".join([*_KINDS.values(), _POWER])
    some_say_so = any(re.search(power, text) for text in words.values())

    def doubted(text: str) -> bool:
        if re.search(rf"{_POWER_UNIT}|^(bus|area|zone|region)? ?\d+$", text):
            return False
        silent = some_say_so and not re.search(f"{power}|{_GENERATION}", text)
        return silent or bool(re.search(f"{_WEATHER}|{_OTHER}|{_LABEL}", text))

    return [name for name, text in words.items() if doubted(text)]


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    return re.sub(r"[^\w$€£%°/#]+|_", " ", spaced.casefold()).strip()


def _stem(words: str) -> set[str]:
    """The words that a series shares with its forecast."""
    return set(re.sub(rf"({_DERIVED}|{_MEASURED})\w*|\b(generation|[kmg]wh?)\b", "", words).split())
