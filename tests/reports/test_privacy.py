import pytest

from reports.privacy import cut_at_path, hide_paths


@pytest.mark.parametrize(
    "path",
    [
        "/mnt/Big Client/merger plans/prices.csv",
        "'/mnt/Big Client/it's secret'",
        "file:///Users/carol/prices.csv",
        "C:\\Users\\carol\\prices.csv",
        "~/prices.csv",
        "../carol",
        "'Big Client/merger plans/prices.csv'",
        "path=/tmp",
    ],
)
def test_a_message_is_cut_where_a_path_begins(path):
    assert (
        cut_at_path(f"OSError: cannot read {path} today") == "OSError: cannot read [cut at a path]"
    )


@pytest.mark.parametrize("message", ["1/2 of it, at 40 $/MWh.", "'GHI (W/m²)' in Europe/Oslo"])
def test_units_and_time_zones_are_not_paths(message):
    assert cut_at_path(message) == message


def test_paths_in_options_are_hidden_at_any_depth_and_stay_distinct():
    options = {
        "eps": 1e-3,
        "files": [{"a": "/srv/x", "b": "/srv/y"}],
        "/srv/z": "~carol",
        "k": "lu",
    }
    hidden = hide_paths(options)
    assert "srv" not in str(hidden) and "carol" not in str(hidden)
    assert (hidden["eps"], hidden["k"]) == (1e-3, "lu")
    assert len(set(hidden["files"][0].values())) == 2
    assert hide_paths(hidden) == hidden
