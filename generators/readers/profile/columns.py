"""Which columns hold the kind of series that is asked for, going by their names and units.

A column needs a reason to be used. The first of these that any column has decides:

1. It names the kind, or a place on the grid.
2. It is plainly the file's power ("electricity", "MW"), and no column names another kind.
3. It is the irradiance, for solar, or the wind speed, for wind.
4. No column names any kind, as with "North" and "South".

Of those, actual values are preferred to forecasts, and a series to what is derived from it.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd

from generators.instance import InputError


def _any_of(words: str, anywhere: str = "(?!)") -> re.Pattern[str]:
    """Matches `anywhere`, or a whole one of the `words`, in which * is any letters, _ a space."""
    whole = "|".join(words.replace("*", "[a-z]*").split()).replace("_", " ")
    return re.compile(f"(?<![a-z])(?:{whole})(?![a-z])|{anywhere}")


# The words are matched against what `_words` makes of a name.
_KINDS = {
    "load": _any_of(
        "*(?<!down)(?<!up)load(s|mw)? *demand* demd *consum(ption|o) consommation ^charge usage "
        "(netz|gesamt|strom)last* last(gang)?(?!_(week|year|day|hour|upd|chan)) *verbrauch carga "
        "carico fabbisogno *verbruik belasting *forbru[gk]* *kulutus zapotrzebowanie tuketim*",
        "нагрузк|потреблен|需要|负荷|負荷|用电|수요",
    ),
    "solar": _any_of(
        "*solar(?!energy)* solaire (ph|f)otov* *(ph|f)otow* (rt)?pv(out|gen*|power)? fv "
        "sonne(nenergie|nstrom)? zon(ne*)? ^sol$ sol(kraft|cell|energ)* aurinko* slonecz* gunes",
        "солн|太陽光|太阳能|光伏|태양광",
    ),
    "wind": _any_of(
        "(total|o[nf]+shore)?wind((power|energ|kraft|park|farm|gen|strom|o[nf]+shore|mw|einsp|erz|"
        "leist|prod|turb|out|total|actual|forecast)*)? "
        "eolien* eolic[ao]s? (hav|land)?vind((kraft|moll)*)? tuuli* wiatr* ruzgar",
        "ветр|風力|风电|风力|풍력",
    ),
}
_FUEL = _any_of(
    "fossil fuel (erd)?ga[sz] ccgt *coal *kohle lignite charbon carbon[e]? oil fioul "
    "nucle* kern(en|kr)* hydr[oa]* hidr* idr[io]* wasser* bio(ma|en|ga)* waste geotherm*"
)
_WATTS = re.compile(r"(?<![a-z/])(?<!per )[kmg]wh?\b(?! ?/| m\b| m2)")
_GENERATION = _any_of("gen *generation generacion produ[ckz][tci]* *erzeugung output")
_POWER = _any_of("power electricity energy leistung puissance potencia value ^p$", _WATTS.pattern)
# Words that say nothing about where or what a series is.
_FILLER = _any_of("ac w system electric(al)? natural hard brown aggregated")
_LABEL = _any_of(
    "(id|code|flag|version|status|quality|(?<!load_)(?<!demand_)no|nr|num|number|index|count)$ "
    "(source|holiday|weekend|season|(pt|node|region|bus|meter|site|station|zone|area)id)$ ^is_*$ "
    "^(lat|lon|lng|latitude|longitude|elevation|runno|intervention|dispatchinterval|unnamed_0)$ "
    "^(#|row|bus|node|area|zone|region|site|station|meter|customer|postcode)$"
)
# What else a column can be, even if it has the word for a kind, as "wind price" has.
_NOT_POWER = {
    "a price": _any_of(
        "price* *preis* prix precio prezzo *rrp rop eep lb?mp smp mcp hoep costs? tariff usd eur "
        "euros? gbp aud cad congestion ^(da|rt)_(ec|cc|mlc)$",
        r"[$€£]|/ ?[kmg]wh?\b",
    ),
    "a capacity": _any_of("*capacity(?!_factor) install* kapazitat* capacidad capacite"),
    "another quantity": _any_of(
        "residual* curtail* abregel* shed* pump* storage batter[yi]* reserves? error share "
        r"penetration frequency voltage emission* intensity hz (?<!\d)(?<!\d_)kv [km]varh? co2 "
        "reactive response autoconsum* self_consum*"
    ),
}
_WEATHER = {
    "weather": _any_of(
        "*temperat* temp t2m dew(p*)? bulb *humid* *pressure cloud* precip* rain snow albedo hdd "
        "cdd deg(rees?)? angle zenith azimuth (solar|sun)_(elevation|altitude|height) "
        "*direc[ct]ion *richtung dir *gusts? chill component wind_[uv] cle?a?r_?sky toa "
        "*terrestrial etrn? long_?wave lw ir_h infrared thermal_radiation uv illum* uncert*",
        "°|风向|風向",
    ),
    "irradiance": _any_of(
        "*radia[tcnz]* *strahlung *straling insolation rayonnement irraggiamento short_?wave "
        "g[ht]i poa [db][hn]i g[bd]?_[hin] ssrd swgdn rsds sw_dwn",
        r"wh?[/ ]m|j/c?m|日射|辐照|辐射",
    ),
    "wind speed": _any_of(
        "*speed ws wspd *geschwindigkeit *snelheid *hastighe[dt] vitesse veloci* vent viento vento "
        "m/s km/h mph knots",
        "风速|風速",
    ),
}
_RESOURCE = {"solar": "irradiance", "wind": "wind speed"}
_ACTUAL = _any_of(
    "actuals? observed metered measured outturn reali[sz]* real_?time gemessen istwert* "
    "^(real|ist)(_[kmg]wh?)?$",
    "実績|实际",
)
_FORECAST = _any_of(
    "*forecast* fcst predict* *prognos* previs* ahead ^da expected likely scheduled programada "
    "stwpf wgrpp stppf pvgrpp hsl",
    "预测|予測",
)
# These may be names of sites too, so they count only beside a forecast or its median.
_BAND = _any_of("(low|high|lower|upper)(_[kmg]wh?)?$ [pq]_?(05|[129]0|[279]5|80)(?![0-9])")
# Each of these is left out in turn, as long as another column remains.
_SECOND_BEST = {
    "a total": re.compile(r"^(total|sum|rto)\b( [kmg]wh?)?$"),
    "a forecast or a bound": _any_of("min(imum)? max(imum)? std bound quantile percentile"),
    "a forecast": _FORECAST,
    "diffuse irradiance": _any_of("diffus* [db]hi gd_[hi]"),
    "a variant of another column": _any_of(
        "imputed adjusted net profile factor cf percent pct availab* potential theoretical ^charge "
        "exports? losses flows? interchange dc_(array|power) instant direct beam [db]ni gb_[in]",
        "%",
    ),
    "tilted irradiance": _any_of("tilted plane poa gti g_i"),
}
# Words that mark one plant or region among several of a kind.
_PART = _any_of(
    "o[nf]+shore land se[ae] zee mer terrestre rooftop utility th?erm[ai]* north south east west",
    r"\b\d+( [kmg]wh?)?$",
)
_PLANT = re.compile(r"(farm|park|plant|array)\b.*|\d")
_TOTAL = _any_of("*total* sum system gesamt ercot nyca nyiso pjm miso caiso spp iso")
_UNIT = re.compile(r"(?:^|[ _(\[])\(?([kmg])wh?[)\]]?$")
PLACE = re.compile(r"(bus|area|zone|region)? ?(\d{1,9})")
LABEL, _OTHER = "an id or a flag", "other power"


def name_key(name: str) -> str:
    """A name without its unit, its letter case or its kind of separator."""
    return re.sub(r"[\s_-]+", " ", _UNIT.sub("", name.casefold())).strip()


def series_key(name: str) -> str:
    """Equal for the names of a series and of its forecast, as "West actual" and "West forecast"."""
    text = _ACTUAL.sub("", _FORECAST.sub("", _words(name_key(name)).replace("day ahead", "")))
    return " ".join(text.split())


def megawatts(name: str, caption: str) -> float:
    """A column's unit in MW."""
    unit = _UNIT.search(name.casefold()) or _UNIT.search(caption.casefold())
    return {"k": 1e-3, "m": 1.0, "g": 1e3}[unit[1]] if unit else 1.0


def is_label(name: str) -> bool:
    """Whether numbers under this name are ids, and measure nothing."""
    return bool(_LABEL.search(_words(name)))


def listed(names: Collection[str]) -> str:
    shown = ", ".join(repr(name[:80]) for name in list(names)[:12])
    return shown + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


def unused_columns(
    captions: Mapping[str, str], kind: str | None, plants: Collection[str], forecast: bool = False
) -> dict[str, str]:
    """The columns that are not used, with the reasons. With no `kind`, any power is used."""
    texts = {name: _words(f"{name} {caption}") for name, caption in captions.items()}
    if forecast and (own := {n: captions[n] for n in texts if _FORECAST.search(texts[n])}):
        others = {name: "no forecast" for name in texts if name not in own}
        return others | unused_columns(own, kind, plants)
    # ID and NO are Idaho and Norway among other places with two letters.
    codes = sum(bool(re.fullmatch(r"(?!MW)[A-Z]{2}", name)) for name in texts) > 1
    ids = [name for name in texts if is_label(name) and not (codes and len(name) == 2)]
    reasons = {name: LABEL for name in ids if not _WATTS.search(texts[name]) and len(texts) > 1}
    holds = {name: _meaning(text, kind) for name, text in texts.items() if name not in reasons}
    is_weather = 2 * sum(each in _WEATHER for each in holds.values()) > len(holds)
    powers = (n for n in holds if holds[n] in _KINDS or (not holds[n] and _is_power(texts[n])))
    if holds and (kind == "weather" or (not kind and is_weather and not any(powers))):
        return reasons

    places = _places(holds, kind, plants) if kind else []
    if kind:
        groups = [_candidates(texts, holds, kind, places, is_weather)]
    else:
        groups = [[n for n in holds if holds[n] == each] for each in (*_KINDS, _OTHER, None)]
    used = {*places, *(name for group in groups for name in _preferred(group, texts, reasons))}
    if not used:
        raise InputError(
            f"none of its columns is named as {kind or 'power'}: it has {listed(texts)}. To use "
            "some all the same, name them with --columns"
        )
    for name, meaning in holds.items():
        is_power = meaning in (*_KINDS, _OTHER)
        reasons.setdefault(name, f"not {kind}" if is_power else meaning or f"not named as {kind}")
    return {name: reasons[name] for name in texts if name not in used}


def totals(values: pd.DataFrame) -> list[str]:
    """The column, if there is one, that is named like a total and is the sum of the others."""
    half = values.sum(axis=1) / 2
    named = [name for name in values if _TOTAL.search(_words(name)) or not _rest(_words(name))]
    found = [name for name in named if np.allclose(values[name].fillna(half), half, rtol=0.005)]
    return found[:1] if values.shape[1] > 2 else []


def _meaning(text: str, asked: str | None) -> str | None:
    """What a column's words say that it holds, if they say."""
    for meaning, pattern in (_NOT_POWER if _WATTS.search(text) else _NOT_POWER | _WEATHER).items():
        if pattern.search(text):
            return meaning
    kinds = [kind for kind in _KINDS if _KINDS[kind].search(text.replace("load factor", ""))]
    # A fuel among other words may be part of a utility's name, as in Hydro One.
    fuel = _FUEL.search(text) and ("consum" in text or not _FUEL.sub("", _rest(text)).strip())
    if fuel or kinds[1:] or (asked == "load" and not kinds and _GENERATION.search(text)):
        return _OTHER
    return kinds[0] if kinds else None


def _places(holds: Mapping[str, str | None], kind: str, plants: Collection[str]) -> list[str]:
    """The columns that name a plant, a bus or an area."""
    known = set(map(name_key, plants if kind != "load" else ())) - {""}
    keys = {name: name_key(name) for name in holds if holds[name] not in _KINDS.keys() - {kind}}
    found = [name for name, key in keys.items() if key in known or PLACE.fullmatch(key)]
    if all(keys[name].isdigit() for name in found) and 2 * len(found) <= len(holds):
        return []
    # A mistyped name is kept too, so that it is refused and no site silently lacks its series.
    stems = {name: re.sub(r"[\d ]", "", key) for name, key in keys.items()}
    right = {stems[name] for name in found}
    unnamed = (name for name in keys if not holds[name])
    return found + [name for name in unnamed if get_close_matches(stems[name], right, 1, 0.66)]


def _candidates(
    texts: Mapping[str, str],
    holds: Mapping[str, str | None],
    kind: str,
    places: list[str],
    is_weather: bool,
) -> list[str]:
    """The columns that have the best of the reasons at the top of this file."""

    def holding(*meanings: str | None) -> list[str]:
        return [name for name in holds if holds[name] in meanings]

    own, unnamed = holding(kind), holding(None)
    resource = holding(_RESOURCE[kind]) if kind in _RESOURCE else []
    if is_weather and resource:
        # Among weather, "wind shear" or "solar noon" needs more than the word to be power.
        own = [n for n in own if _is_power(texts[n]) or not _PLANT.sub("", _rest(texts[n])).strip()]
    actual = [name for name in unnamed if _ACTUAL.search(texts[name])]
    if own or places:
        only_forecasts = all(_FORECAST.search(texts[name]) for name in own)
        return actual if own and only_forecasts and actual else own
    # Of wind speeds at several heights, the highest is nearest to a turbine's.
    heights = {n: max(map(int, re.findall(r"(\d+) ?m\b", texts[n])), default=0) for n in resource}
    resource = [name for name in resource if heights[name] == max(heights.values())]
    if holding(*_KINDS, _OTHER):
        return resource
    resources = holding(*_RESOURCE.values())
    power = [n for n in unnamed if _is_power(texts[n]) and (resources or not _rest(texts[n]))]
    return [*power, *actual] or resource or ([] if resources or is_weather else unnamed)


def _preferred(names: list[str], texts: Mapping[str, str], reasons: dict[str, str]) -> list[str]:
    """The best of these columns. The others are added to `reasons`."""

    def without(worse: Iterable[str], reason: str) -> list[str]:
        dropped = dict.fromkeys(worse, reason)
        if not (kept := [name for name in names if name not in dropped]):
            return names
        reasons.update(dropped)
        return kept

    if len(names) < 20 and any(_FORECAST.search(texts[n]) or "p50" in texts[n] for n in names):
        names = without((n for n in names if _BAND.search(texts[n])), "a forecast or a bound")
    for reason, pattern in _SECOND_BEST.items():
        names = without((name for name in names if pattern.search(texts[name])), reason)
    names = without((name for name in names if not _ACTUAL.search(texts[name])), "not actual")
    # Beside plain "Wind", "Wind offshore" is another plant, but "Wind P90" or "Wind bid" is not.
    if any(not _rest(texts[name]) for name in names):
        qualified = (n for n in names if _rest(texts[n]) and not _PART.search(texts[n]))
        names = without(qualified, "a variant of another column")
    return names


def _is_power(text: str) -> bool:
    return bool(_POWER.search(text) or _GENERATION.search(text))


def _rest(text: str) -> str:
    """What a name says beyond its kind and its unit, such as a place."""
    for pattern in (*_KINDS.values(), _GENERATION, _POWER, _ACTUAL, _FILLER):
        text = pattern.sub("", text)
    return text.strip()


def _words(name: str) -> str:
    """In lower case, without accents, and with a space between words."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name[:200]))
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFC", plain))
    return re.sub(r"[^\w$€£%°/#]+|_", " ", spaced.casefold()).strip()
