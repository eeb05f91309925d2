"""The manual's Python examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_examples(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(code, names)
    return names


def test_the_readme_example_gives_what_its_comments_say():
    names = run_examples("README.md")
    assert names["dispatch"].tolist() == [[2, 1], [4, 5]]
    assert names["forecast"].grad.tolist() == pytest.approx([1 / 3, 1])


def test_the_layers_example():
    assert run_examples("docs/layer.md")["value"].tolist() == [3, 33]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
