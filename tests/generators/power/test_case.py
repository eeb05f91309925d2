from pathlib import Path

import numpy as np
import pytest

from generators.instance import DispatchFiles, InputError
from generators.power import describe_grid, load_system
from generators.power.case import BUILT_IN, MAX_MIB, MAX_ROWS


@pytest.mark.parametrize(
    ("case_path", "expected"),
    [
        ("case118", (118, 186, 54, 4242)),
        ("awkward", (5, 7, 4, 230)),
        ("pglib/pglib_opf_case5_pjm.m", (5, 6, 5, 1000)),
        ("pglib/pglib_opf_case14_ieee.m", (14, 20, 5, 259)),
        ("rts_gmlc/RTS_GMLC.m", (73, 120, 96, 8550)),
    ],
    indirect=["case_path"],
)
def test_a_grid_is_described(case_path, expected):
    described = describe_grid(case_path)
    assert (
        tuple(described[key] for key in ("buses", "branches", "generators", "load_mw")) == expected
    )


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_case_has_plants_and_strictly_convex_costs(name):
    grid = load_system(DispatchFiles(case=Path(name)), 0).grid
    assert all(len(grid.buses[kind]) for kind in ("load", "solar", "wind"))
    assert grid.units.quadratic.min() > 0
    assert grid.prices["load_shed"].min() > grid.units.marginal_cost(grid.units.capacity).max()


def test_each_change_to_a_case_is_made_and_reported_once(awkward):
    system = load_system(DispatchFiles(case=awkward), 0)
    grid, units = system.grid, system.grid.units
    np.testing.assert_allclose(units.capacity, [4, 2, 3])
    np.testing.assert_allclose(grid.limit, [1.8, 1.2, np.inf, 2.4, 1.6, 2, 0.8])
    np.testing.assert_allclose(grid.network.fixed_injection, [0, 0, -0.08, 0.2, 0])
    full = units.quadratic * units.capacity**2 + units.linear * units.capacity + units.constant
    assert full[0] * grid.dollars == pytest.approx(0.02 * 200**2 + 10 * 200 + 5)
    assert full[1:] * grid.dollars == pytest.approx([1800, 4500], rel=0.015)
    assert system.notes == (
        "synthetic data",
        "isolated buses ignored: 1",
        "units that cannot produce active power left out: 1",
        "minimum outputs set to 0: 2",
        "piecewise-linear and other costs fitted with a convex quadratic: 1",
        "linear costs given a curvature of 2%: 1",
        "shunts and negative loads held constant: 2",
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_change_nothing(awkward, tmp_path, encoding):
    path = tmp_path / "saved.m"
    path.write_text("% Réseau\n" + awkward.read_text(), encoding=encoding, newline="\r\n")
    assert describe_grid(path) == describe_grid(awkward)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("99\t4\t25", "99\t1\t25\t0\t0\t0\t2\t1\t0\t230\t1\t1\t1;\n98\t1\t0", "2 islands.* bus 98"),
        ("30\t1\t90", "12\t1\t90", "bus 12 is listed twice"),
        ("45\t1001\t0", "45\t1002\t0", "row 6 of mpc.branch names bus 1002"),
        ("0\t0.20\t0", "0\t0\t0", "row 4 of mpc.branch has no reactance"),
        ("0\t0.20\t0", "0\t1/5\t0", "row 4 of mpc.branch holds '1/5'"),
        ("0\t0.20\t0", "0\tNaN\t0", "row 4 of mpc.branch holds NaN"),
        ("0\t0.20\t0", "0\t0.20", "row 4 of mpc.branch has 12 values"),
        ("baseMVA = 50", "baseMVA = 0", "baseMVA must be a positive"),
        ("baseMVA = 50", "baseMVA = 50 * 2", "no number for mpc.baseMVA"),
        ("mpc.gen_name", "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;%", "never run"),
        ("];\nmpc.gencost", "] / 100;\nmpc.gencost", "mpc.branch is computed"),
        ("mpc.gen = [", "mpc.gen = zeros(1e9, 1e9); x = [", "mpc.gen is computed"),
        ("mpc.gencost", "mpc.other", "no mpc.gencost"),
        ("1\t0\t0\t3\t0", "1\t0\t0\t1e12\t0", "unit 4 declares 2e\\+12 values"),
        ("75\t1875", "175\t1875", "unit 4 needs two or more points in rising order"),
        ("0.02\t10", "0.02\t1e308", "unit 1 holds NaN or Inf"),
        ("; 'Far'", "", "5 names for 6 units"),
    ],
)
def test_a_faulty_case_is_refused_with_its_cause(awkward, tmp_path, old, new, message):
    path, text = tmp_path / "faulty.m", awkward.read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))
    with pytest.raises(InputError, match=f"faulty.m.*{message}"):
        load_system(DispatchFiles(case=path), 0)


def test_a_file_cut_off_in_any_table_is_refused(awkward, tmp_path):
    text = awkward.read_text()
    for end in range(text.index("% bus_i"), text.index("];\nmpc.gen_name"), 37):
        path = tmp_path / f"cut{end}.m"
        path.write_text(text[:end])
        with pytest.raises(InputError, match="truncated"):
            load_system(DispatchFiles(case=path), 0)


def test_statements_in_a_case_are_not_run(awkward, tmp_path):
    path, marker = tmp_path / "code.m", tmp_path / "marker"
    path.write_text(awkward.read_text().replace("1.2e-1", f"open('{marker}','w')"))
    with pytest.raises(InputError, match=r"row 5 of mpc\.branch"):
        describe_grid(path)
    assert not marker.exists()


def test_files_above_the_limits_are_refused(tmp_path):
    path = tmp_path / "huge.m"
    with pytest.raises(InputError, match="cannot read"):
        describe_grid(path)
    path.write_text("mpc.baseMVA = 100;\nmpc.bus = [" + "1;" * (MAX_ROWS + 1) + "];")
    with pytest.raises(InputError, match="200,001 rows, above the limit"):
        describe_grid(path)
    with path.open("ab") as file:
        file.truncate((MAX_MIB << 20) + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        describe_grid(path)


def test_a_small_file_with_a_huge_ptdf_is_described_but_not_modelled(tmp_path):
    path, buses = tmp_path / "chain.m", range(1, 15_001)
    path.write_text(
        "mpc.baseMVA = 100; mpc.gen = [1 0 0 0 0 1 100 1 9 0];"
        f"mpc.bus = [{';'.join(f'{bus} 1 1 0 0 0 1' for bus in buses)}];"
        f"mpc.branch = [{';'.join(f'{bus} {bus + 1} 0 1 0 0 0 0 0 0 1' for bus in buses[:-1])}];"
    )
    assert describe_grid(path)["buses"] == 15_000
    with pytest.raises(InputError, match="above the limit"):
        load_system(DispatchFiles(case=path), 0)
