"""Which columns are used, on the headers that operators and weather services write."""

import numpy as np
import pandas as pd
import pytest

from generators import InputError, ProfileFile
from generators.readers.profile.hourly import read_profile

TIMES = pd.date_range("2023-05-14", periods=24, freq="h", name="time")


@pytest.fixture
def used(tmp_path):
    def used(header, kind, plants=(), **choices):
        names = header.split(";")
        values = np.random.default_rng(0).uniform(1, 9, (24, len(names)))
        pd.DataFrame(values, TIMES, names).to_csv(tmp_path / "p.csv")
        profile = read_profile(ProfileFile(tmp_path / "p.csv", **choices), kind, plants)
        assert {*profile.hourly, *profile.left_out} == set(names)
        return ";".join(profile.hourly)

    return used


NSRDB = (
    "Clearsky DHI;Clearsky GHI;Cloud Type;DHI;DNI;Fill Flag;GHI;Solar Zenith Angle;Surface Albedo;"
    "Ozone;Alpha;Wind Direction;Wind Speed;Global Horizontal UV Irradiance (280-400nm)"
)
OPEN_METEO = (
    "temperature_2m (°C);shortwave_radiation (W/m²);direct_radiation (W/m²);diffuse_radiation "
    "(W/m²);global_tilted_irradiance (W/m²);terrestrial_radiation (W/m²);wind_speed_10m (km/h);"
    "wind_speed_100m (km/h);wind_gusts_10m (km/h);sunshine_duration (s);weather_code (wmo code)"
)
NASA = "ALLSKY_SFC_SW_DWN;CLRSKY_SFC_SW_DWN;ALLSKY_SFC_LW_DWN;T2M;PS;WS10M;WD10M;WS50M"
CROSSING = "temp;windgust;windspeed;winddir;solarradiation;solarenergy;uvindex"
SMARD = (
    "Biomasse [MWh];Wind Offshore [MWh];Wind Onshore [MWh];Photovoltaik [MWh];Kernenergie [MWh];"
    "Gesamt (Netzlast) [MWh];Residuallast [MWh];Pumpspeicher [MWh]"
)
RTE = "Consommation;Prévision J-1;Fioul;Gaz;Nucléaire;Éolien;Solaire;Pompage;Taux de Co2"
TEPCO = "エリア需要;原子力;太陽光発電実績;風力発電実績"
ENTSOE = (
    "Fossil Gas - Actual Aggregated [MW];Hydro Pumped Storage - Actual Consumption [MW];"
    "Solar - Actual Aggregated [MW];Solar - Actual Consumption [MW]"
)
CHOSEN = [
    (NSRDB, "solar", "GHI"),
    (NSRDB, "wind", "Wind Speed"),
    (OPEN_METEO, "solar", "shortwave_radiation (W/m²)"),
    (OPEN_METEO, "wind", "wind_speed_100m (km/h)"),
    (NASA, "solar", "ALLSKY_SFC_SW_DWN"),
    (NASA, "wind", "WS50M"),
    (CROSSING, "solar", "solarradiation"),
    (CROSSING, "wind", "windspeed"),
    ("T2m;RH;G(h);Gb(n);Gd(h);IR(h);WS10m;WD10m;SP2", "solar", "G(h)"),
    ("P;G(i);H_sun;T2m;WS10m;Int", "solar", "P"),
    ("ETR (W/m^2);GHI (W/m^2);GHI source;GHI uncert (%);DNI (W/m^2)", "solar", "GHI (W/m^2)"),
    ("Lufttemperatur;Globalstrahlung;Windrichtung;Bewölkung", "solar", "Globalstrahlung"),
    ("Windrichtung;Windgeschwindigkeit;Luftdruck", "wind", "Windgeschwindigkeit"),
    ("Radiación solar (W/m2);Humedad;Viento (m/s)", "solar", "Radiación solar (W/m2)"),
    ("GHI;Temperature;Solar noon", "solar", "GHI"),
    ("GHI;Temperature;Solar Farm A", "solar", "Solar Farm A"),
    ("Solar (W/m2);Wind (m/s);PV (kW)", "solar", "PV (kW)"),
    ("electricity;irradiance_direct;irradiance_diffuse;temperature", "solar", "electricity"),
    ("DC Array Output (W);AC System Output (W);POA (W/m2)", "solar", "AC System Output (W)"),
    ("LV ActivePower (kW);Wind Speed (m/s);Theoretical_Power", "wind", "LV ActivePower (kW)"),
    ("Demand;Net generation;GHI", "solar", "GHI"),
    (SMARD, "wind", "Wind Offshore [MWh];Wind Onshore [MWh]"),
    (SMARD, "solar", "Photovoltaik [MWh]"),
    (SMARD, "load", "Gesamt (Netzlast) [MWh]"),
    (RTE, "load", "Consommation"),
    (RTE, "wind", "Éolien"),
    (RTE, "solar", "Solaire"),
    (TEPCO, "load", "エリア需要"),
    (TEPCO, "wind", "風力発電実績"),
    (ENTSOE, "solar", "Solar - Actual Aggregated [MW]"),
    ("Demanda real;Demanda prevista;Eólica;Ciclo combinado", "load", "Demanda real"),
    ("Vindkraft;Vattenkraft;Förbrukning", "wind", "Vindkraft"),
    ("ND;TSD;EMBEDDED_WIND_GENERATION;EMBEDDED_WIND_CAPACITY", "wind", "EMBEDDED_WIND_GENERATION"),
    ("Load;Net load;Load shed;Load factor;Load last year;xq", "load", "Load"),
    ("Electricity demand;Gas demand", "load", "Electricity demand"),
    ("Wind;Wind P10;Wind P90;Wind curtailment;Wind and solar", "wind", "Wind"),
    ("Wind;Wind offshore;Wind 2", "wind", "Wind;Wind offshore;Wind 2"),
    ("Load West;Load Far West;xq", "load", "Load West;Load Far West"),
    ("P10;P50;P90;Observed", "wind", "Observed"),
    ("Wind forecast;Upper;Lower;Actual", "wind", "Actual"),
    ("Measured & Upscaled;Most recent P10;Load factor", "solar", "Measured & Upscaled"),
    ("Real;Prevista;Programada", "load", "Real"),
    ("Forecast;Low;High;P10;P90", "wind", "Forecast"),
    ("P10;P50;P90", "wind", "P50"),
    ("P5;P10;P25;Low", "wind", "P5;P10;P25;Low"),
    ("Prognose;Hochrechnung;Istwert", "wind", "Istwert"),
    ("Current demand;Demand response", "load", "Current demand"),
    ("Solar fotovoltaica;Solar térmica;Eólica", "solar", "Solar fotovoltaica;Solar térmica"),
    ("Windeinspeisung;Sonnenenergie;Last", "wind", "Windeinspeisung"),
    ("Minimum;Expected;Maximum", "wind", "Expected"),
    ("DA_Demand;RT_Demand;DA_LMP;Dry_Bulb", "load", "RT_Demand"),
    ("generation_mw;lcl_mw;ucl_mw", "solar", "generation_mw"),
    ("capacity factor", "wind", "capacity factor"),
    ("bus 3;bus 9;xq;Frequency", "load", "bus 3;bus 9"),
    ("1;2;3;Solar", "load", "1;2;3"),
    ("bus 3;bsu 9", "load", "bus 3;bsu 9"),  # To be refused on the grid.
    ("North;South;Temperature;Price", "load", "North;South"),
    ("Load;Solar;Wind forecast;Coal;Price", None, "Load;Solar;Wind forecast;Coal"),
]


@pytest.mark.parametrize(("header", "kind", "expected"), CHOSEN, ids=range(len(CHOSEN)))
def test_only_columns_with_a_reason_are_used(used, header, kind, expected):
    assert used(header, kind) == expected


@pytest.mark.parametrize(
    "header",
    [
        "Toronto;Windsor;Hydro One;Ciudad Real;Las Vegas;Costa del Sol;Lower Saxony",
        "Alabama Power;Duke;Pacific Gas and Electric",
        "North (MW);South;Alder 138 kV;Battersea;Kern;SNOWY1",
    ],
)
@pytest.mark.parametrize("kind", ["load", "solar"])
def test_columns_that_name_no_kind_are_all_used(used, header, kind):
    assert used(header, kind) == header


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        ("Solar;Wind;xq", "load"),
        ("Demand;xq", "solar"),
        ("Gas;Coal;Nuclear;xq", "wind"),
        ("Erdgas;Residuallast", "load"),
        ("Temperature;Albedo;xq", "solar"),
        ("GHI;xq;xr", "wind"),
        (NSRDB, "load"),
        (ENTSOE, "load"),
    ],
)
def test_a_file_of_other_kinds_is_refused_until_a_column_is_named(used, header, kind):
    first = header.split(";")[0]
    with pytest.raises(InputError, match=f"named as {kind}: it has '{first[:9]}.*--columns"):
        used(header, kind)
    assert used(header, kind, columns=first) == first


def test_the_grids_plants_are_used_unless_they_are_of_another_kind(used):
    plants = ["Topaz", "9_PV_1", "9_WIND_1"]
    assert used("topaz;9_PV_1;9_WIND_1;xq", "solar", plants) == "topaz;9_PV_1"


def test_a_total_is_left_out_beside_its_parts(tmp_path):
    land, sea = np.random.default_rng(0).uniform(1, 9, (2, 24))
    columns = {"Eolien": land + sea, "Eolien terrestre": land, "Eolien offshore": sea}
    pd.DataFrame(columns, TIMES).to_csv(tmp_path / "p.csv")
    assert read_profile(tmp_path / "p.csv", "wind").left_out == {"Eolien": "a total"}
