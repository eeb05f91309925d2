"""Public data sets by name. Each is downloaded once from its makers, checked and cached."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from generators.instance import InputError

_TEXAS = "0114d1293c7e224105aaec44e0818caa209aca44"
_RTS = "bbadcf8b863b4e5d1809d8a579c1e9e468886e4b"
# The names of RTS-GMLC's files of each kind, after REAL_TIME_ or DAY_AHEAD_, and their folders.
RTS_SERIES = {"load": "regional_Load.csv", "solar": "pv.csv", "wind": "wind.csv"}
_RTS_FOLDERS = {"load": "Load", "solar": "PV", "wind": "WIND"}


@dataclass(frozen=True)
class DataSet:
    folder: str
    source: str
    # Under that address: single files, or a zip archive of the repository.
    downloads: tuple[str, ...]
    # The SHA-256 of each file, or of a folder's daily files one after another. The bytes of a
    # hosted archive may change while its content does not, so it has no digest of its own.
    digests: Mapping[str, str]
    # The folder of the archive that holds them.
    within: str = ""

    def first_fault(self, folder: Path) -> str | None:
        """What is missing from a copy, or damaged."""
        for name, expected in self.digests.items():
            digest, place = hashlib.sha256(), folder / name
            for path in daily_files(place) if place.is_dir() else [place]:
                if not path.is_file():
                    return f"{path.name} is missing"
                digest.update(path.read_bytes())
            if digest.hexdigest() != expected:
                return f"{name} is damaged or incomplete"
        return None


DATA_SETS = {
    "tx123bt": DataSet(
        "tx123bt",
        "https://github.com/rpglab/SCUC_Dynamic_Line_Rating",
        (f"archive/{_TEXAS}.zip",),
        {
            "load_annual": "e5170f50c2bf205bfea32ba0daf3720b1eb06d0f1a2faa8c74f74f1fcf5ba802",
            "solar_annual": "30f3df06996f89fae758cca14ab51b8770b7239639dce253ac391c20879aa158",
            "wind_annual": "1275d31b88b87d42c8babebb0e99815f701bc7d98406ad7bdd3bab36069ac00c",
        },
        f"SCUC_Dynamic_Line_Rating-{_TEXAS}/SCUC_Normal-model",
    ),
    "rts-gmlc": DataSet(
        "rts_gmlc",
        f"https://raw.githubusercontent.com/GridMod/RTS-GMLC/{_RTS}/RTS_Data",
        (
            "FormattedData/MATPOWER/RTS_GMLC.m",
            *(
                f"timeseries_data_files/{_RTS_FOLDERS[kind]}/{when}_{name}"
                for kind, name in RTS_SERIES.items()
                for when in ("REAL_TIME", "DAY_AHEAD")
            ),
        ),
        {
            "RTS_GMLC.m": "10573aee70f793c28a0602516f85c4345e6f171512852f1162c3bb3b02ba575b",
            "DAY_AHEAD_pv.csv": "bfede6e558df5ea0f244b6326940a4ee0b95138643aa8a062897c67134c9c185",
            "REAL_TIME_pv.csv": "ae45e0114d88302520acae1c7bb278e3fdfd2691a932c13667f60a27145e0836",
            "DAY_AHEAD_wind.csv": (
                "6a1a8dc7d10a518523b3b319902ecc1ca1c400223832b26c6edb3a6e69d01dbc"
            ),
            "REAL_TIME_wind.csv": (
                "fc88ecb030cec9e60a796dae9c6139855640c0fca1aa7cc76e821de24d38efb4"
            ),
            "DAY_AHEAD_regional_Load.csv": (
                "7a9470d32d49068a91334cb36db54cceb2feb5cb1f702b0fa0847af8bac6cf21"
            ),
            "REAL_TIME_regional_Load.csv": (
                "462888ae357239ec63bd22b96863900259a9849743df0ca6711ceb5a6d53da57"
            ),
        },
    ),
}


def daily_files(folder: Path) -> list[Path]:
    """TX-123BT's files of one kind, in the order of the days."""
    return [folder / f"{folder.name}_D{day}.txt" for day in range(1, 366)]


def fetch(name: str) -> Path:
    """The folder of a data set, with its content checked.

    It is looked for in $DIFFAPQP_DATA, then in the user's cache, and only then downloaded.

    Raises:
        InputError: The name is unknown, the user's copy is damaged, or the download failed.
    """
    import pooch

    if (data := DATA_SETS.get(name)) is None:
        raise InputError(f"Unknown data set {name!r}. Give one of {', '.join(DATA_SETS)}.")
    home = os.environ.get("DIFFAPQP_DATA")
    own = Path(home or "$DIFFAPQP_DATA", data.folder)
    advice = (
        f"Put a copy of {', '.join(data.digests)} in {own}"
        f"{'' if home else ', with that variable set to any folder'}. "
        f"They come from {data.source}"
    )
    if home and own.exists():
        if fault := data.first_fault(own):
            raise InputError(f"The copy of {name} cannot be used: {fault}. {advice}")
        return own
    cached = Path(pooch.os_cache("diffapqp-bench"), data.folder)
    try:
        if data.first_fault(cached):
            cached.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(cached.with_suffix(".lock")):
                # Another process may have downloaded it meanwhile.
                if data.first_fault(cached):
                    _download(data, cached)
    except (OSError, zipfile.BadZipFile, InputError) as error:
        raise InputError(f"{name} could not be downloaded ({error}). {advice}") from error
    return cached


def _download(data: DataSet, target: Path) -> None:
    """`target` appears only once it is whole and checked."""
    import pooch

    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        folder = Path(scratch, "download")
        folder.mkdir()
        for url in (f"{data.source}/{path}" for path in data.downloads):
            file = folder / url.rpartition("/")[2]
            pooch.HTTPDownloader(progressbar=True)(url, str(file), None)
            if file.suffix == ".zip":
                with zipfile.ZipFile(file) as archive:
                    wanted = tuple(f"{data.within}/{name}/" for name in data.digests)
                    archive.extractall(
                        folder, [n for n in archive.namelist() if n.startswith(wanted)]
                    )
        if fault := data.first_fault(folder / data.within):
            raise InputError(fault)
        shutil.rmtree(target, ignore_errors=True)
        (folder / data.within).rename(target)
