"""The example in docs/files.md gives what the page shows."""

import json
import re
from pathlib import Path

from generators.power import describe_profile

PAGE = (Path(__file__).parents[3] / "docs" / "files.md").read_text(encoding="utf-8")


def test_the_example_profile_is_described_as_shown(tmp_path, monkeypatch):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.S))
    monkeypatch.chdir(tmp_path)
    Path("load.csv").write_text(blocks["csv"])
    assert describe_profile(Path("load.csv"), "load") == json.loads(blocks["json"])
    exec(blocks["python"], {})
