"""The page's tables sort and filter."""

import html
import json
import math
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from reports import page
from reports.render.tables import Shown, Table
from reports.statistics.ratios import Estimate


@pytest.mark.parametrize(
    ("value", "key"),
    [
        (Estimate(8.24, (7.3, 9.2)), 8.24),
        (Shown(0.9999996, "1.000000"), 0.9999996),
        (np.int64(3), 3),
        (math.inf, math.inf),
        ("8.2× (7.3 to 9.2)", 8.2),
        ("23,000", 23000),
        ("5e-15", 5e-15),
        ("−86%", -86),
        ("-$1,200.50", -1200.5),
        ("below 1.25×", 1.25),
        *((text, None) for text in (None, "", math.nan, "not checked", "case9", "nan")),
    ],
)
def test_a_number_is_sorted_as_a_number(value, key):
    assert page.sort_key(value) == key


NAME = '<img src=x onerror="document.body.remove()">'
TABLES = [
    Table(
        "short",
        "Short",
        [
            {"name": name, "gain": gain, "gain, paper": 5 - index, "last": index}
            for index, (name, gain) in enumerate(
                [("a", 23000.0), ("b", None), ("c", "failed"), ("d", Estimate(8.2)), ("e", 5e-15)]
            )
        ],
    ),
    Table("long", "Long", [{"name": n, "solver": "SCS"} for n in [NAME, *map(str, range(20))]]),
]
USER = """<script type="module">
const [short, long] = document.querySelectorAll("table"), seen = {};
const names = (table) => [...table.tBodies[0].rows].filter((row) => row.offsetHeight)
    .map((row) => row.cells[0].textContent).join(" ");
seen.clicks = ["here", "here", "here", "paper", "last"].map((text) => {
    [...short.querySelectorAll("button")].find((button) => button.textContent === text).click();
    const marked = [...short.querySelectorAll("[aria-sort]")];
    return [names(short), ...marked.map((th) => `${th.textContent} ${th.ariaSort}`)];
});
const boxes = document.querySelectorAll("input");
seen.boxes = boxes.length;
seen.typed = ["scs 2", "<img", "(.*"].map((text) => {
    boxes[0].value = text;
    boxes[0].dispatchEvent(new Event("input"));
    return [names(long), document.querySelector("output").value];
});
document.title = JSON.stringify(seen);
</script>"""


def test_in_a_browser(folder, row, tmp_path, monkeypatch):
    if not (browser := shutil.which("google-chrome") or shutil.which("chromium")):
        pytest.skip("needs google-chrome or chromium on the PATH")
    monkeypatch.setitem(page.OTHERS, "run", ("Tables", lambda name, records: TABLES))
    path = page.write_report(folder({"run": [row()]}))
    path.write_text(path.read_text("utf-8").replace("</body>", USER + "</body>"), "utf-8")
    flags = ["headless", "dump-dom", "disable-gpu", "no-first-run", f"user-data-dir={tmp_path}/b"]
    flags += ["disable-background-networking", "disable-component-update", "disable-sync"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *(f"--{flag}" for flag in flags), path.as_uri()]
    shown = subprocess.check_output(command, encoding="utf-8", timeout=120)
    assert json.loads(html.unescape(re.search("<title>(.*)</title>", shown)[1])) == {
        "clicks": [
            ["e d a c b", "here ascending"],
            ["a d e c b", "here descending"],
            ["a b c d e"],
            ["e d c b a", "paper ascending"],
            ["a b c d e", "last ascending"],
        ],
        "boxes": 1,
        "typed": [["2 12", "2 of 21 rows"], [NAME, "1 of 21 rows"], ["", "0 of 21 rows"]],
    }
