from pathlib import Path

import numpy as np
import pytest
import scipy.io

from generators import describe
from generators.instance import DispatchFiles, InputError
from generators.power import load_system
from generators.readers.matpower.case import BUILT_IN, MAX_MIB, MAX_ROWS, describe_grid, read_case
from generators.readers.matpower.statements import read_fields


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
        ("0\t0.20\t0", "0\t1/x\t0", "line 32: row 4 of mpc.branch: 'x' is no variable"),
        ("0\t0.20\t0", "0\tNaN\t0", "row 4 of mpc.branch holds NaN"),
        ("0\t0.20\t0", "0\t0.20", "row 4 of mpc.branch has 12 values"),
        ("baseMVA = 50", "baseMVA = 0", "baseMVA must be a positive"),
        ("baseMVA = 50", "baseMVA = '50'", "no number for mpc.baseMVA"),
        ("function mpc", "function [baseMVA, bus]", "not a version 2"),
        ("mpc.gencost", "mpc.other", "has no costs"),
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


@pytest.fixture
def amended(awkward, tmp_path):
    """The awkward case with more statements, from line 48 on."""

    def write(statements):
        path = tmp_path / "amended.m"
        path.write_text(awkward.read_text() + statements + "\n")
        return path

    return write


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("50/3", [[50 / 3]]),
        ("[12/sqrt(3) -2^2, 2^-1 2^3^2]", [[12 / 3**0.5, -4, 0.5, 64]]),
        ("[1 -2 - 3 4-5 (6 -7) +8]", [[1, -5, -1, -1, 8]]),
        ("1 - 2 - 3 * 4 / 8 / 3", [[-1.5]]),
        ("[1d2 .5 2. ... 9\n 1e-1 % 9\n]'", [[100], [0.5], [2], [0.1]]),
        ("[1 2; 3 4] .* [10 100] ./ 2.^[0; 1]", [[10, 200], [15, 200]]),
        ("[[1; 2] ones(2, 1); 1:2:3]", [[1, 1], [2, 1], [1, 3]]),
        ("sin(acos(0.6))", [[0.8]]),
        ("find(~([3 5 7] == 5) & 1)", [[1], [3]]),
    ],
)
def test_arithmetic_follows_matlab(expression, value):
    np.testing.assert_allclose(read_fields(f"mpc.x = {expression};")["x"], value)


def test_whole_columns_are_scaled_as_in_matpowers_distribution_cases(awkward, amended):
    before = read_case(awkward)
    after = read_case(
        amended(
            "[~, ~, ~, ~, ~, ~, P, Q, ~, ~, ~, ~, ...\n ~, KV] = idx_bus;\n"
            "ohms = (mpc.bus(1, KV) * 1e3)^2 / (mpc.baseMVA * 1e6);\n"
            "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;\n"
            "mpc.bus(:, [P, Q]) = mpc.bus(:, [P, Q]) / 1e3;\nend"
        )
    )
    np.testing.assert_allclose(after.demand, [0.09, 0, 0.03, 0, 0.12])
    np.testing.assert_allclose(after.branch[:, 3], before.branch[:, 3] * 50 / 230**2)


@pytest.mark.parametrize(
    ("statements", "key", "value"),
    [
        ("mpc.gen(mpc.gen(:,1) == 7, 8) = 0;", "generators", 2),
        ("mpc.baseMVA = 10;", "base_mva", 10),
        ("old = mpc.bus; mpc.bus(end-1, PD) = 0; mpc.bus = old;", "load_mw", 230),
        ("define_constants\nmpc.bus(1:2, PD) = [1 2];", "load_mw", 143),
        ("on = 0;\nif on\n for k = 1:2, mpc = f(x(end)); end\nend", "base_mva", 50),
        ("if 1 > 2\n mpc.baseMVA = 1;\nelse\n mpc.baseMVA = 2;\nend", "base_mva", 2),
        ("if 1 < 2\n mpc.baseMVA = 1;\nelse\n mpc.baseMVA = 2;\nend", "base_mva", 1),
        ("return;\nmpc.baseMVA = 1;", "base_mva", 50),
    ],
)
def test_a_statement_that_is_understood_is_applied(amended, statements, key, value):
    assert describe_grid(amended(statements))[key] == value


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:,3) *= 2;",
        "mpc.('bus') = [];",
        "mpc.gen(2, :) = [];",
        "mpc.gen(end + 1, :) = mpc.gen(1, :);",
        "mpc.bus(3) = 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 3);",
        "mpc = struct();",
        "eval('mpc.baseMVA = 1');",
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "x = zeros(1e9, 1e9);",
        "x = 1:1e18;",
        "x = (1:9000)' + (1:9000);",
        "x = [1 2];" + "x = [x x];" * 40,
        "x = 'ab';" + "x = [x x];" * 40,
        "x = " + "(" * 5000 + "1" + ")" * 5000,
        "x = " + "-" * 5000 + "1",
    ],
    ids=lambda statement: statement[:30],
)
def test_any_other_statement_is_refused_by_its_line(amended, statement):
    with pytest.raises(InputError, match=r"amended\.m: line 48: "):
        read_case(amended(statement))


@pytest.mark.parametrize(
    ("statements", "notes"),
    [
        # At its rating the first branch spans 10.3°, and the third has no rating.
        ("mpc.branch(1, ANGMAX) = 11;", ()),
        ("mpc.branch(:, [ANGMIN ANGMAX]) = 0;", ()),
        ("mpc.branch(1, ANGMAX) = 10;", ("angle limits that could bind ignored: 1",)),
        ("mpc.branch(3, ANGMIN) = -60;", ("angle limits that could bind ignored: 1",)),
        ("mpc.A = sparse(1, 2, 1, 1, 9);", ("mpc.A ignored: extra linear constraints",)),
        ("mpc.if.map = [1 2]; mpc.if.lims = [1 0 9];", ("mpc.if ignored: interface flow limits",)),
        ("mpc.storage = [1 2]; mpc.A = []; mpc.genfuel = {'ng'};", ("mpc.storage ignored",)),
        (
            "mpc.gen = [mpc.gen zeros(size(mpc.gen, 1), 11)]; mpc.gen(1, RAMP_30) = 5;",
            ("10- and 30-minute ramp limits ignored: 1",),
        ),
    ],
)
def test_whatever_could_bind_and_is_not_modelled_is_noted(amended, statements, notes):
    assert read_case(amended(statements)).notes[1:] == notes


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


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("name", ["mpc", "my_grid", None])
def test_a_mat_file_gives_the_same_case_as_the_m_file(tmp_path, awkward, name, compress):
    case, fields = read_case(awkward), read_fields(awkward.read_text())
    fields = {key: np.array(v, object) if isinstance(v, list) else v for key, v in fields.items()}
    path = tmp_path / "grid.mat"
    scipy.io.savemat(path, {name: fields} if name else fields, do_compression=compress)
    for key, value in vars(read_case(path)).items():
        np.testing.assert_array_equal(value, path.name if key == "name" else getattr(case, key))
    assert describe(path) == describe_grid(str(awkward))


def test_a_mat_file_with_one_unit_and_one_branch_keeps_its_tables(tmp_path):
    mpc = {
        "baseMVA": np.uint8(100),
        "bus": np.array([[1, 3, 0, 0, 0, 0, 1], [2, 1, 200, 0, 0, 0, 1]], np.uint8),
        "gen": [1, 0, 0, 0, 0, 1, 100, 1, 300, 0],
        "branch": [1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1],
        "gencost": [2, 0, 0, 2, 30, 0],
        "gen_name": np.array(["Mill"], object),
        "reserves": {"req": 5},
    }
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": mpc})
    case = read_case(tmp_path / "two.mat")
    assert (list(case.demand), case.gen_names, case.gen.shape) == ([0, 200], ("Mill",), (1, 10))
    assert case.notes == ("mpc.reserves ignored: reserve requirements",)

    scipy.io.savemat(tmp_path / "both.mat", {"a": mpc, "b": mpc})
    with pytest.raises(InputError, match=r"both\.mat: it holds several cases \(a, b\)"):
        read_case(tmp_path / "both.mat")

    rng, content, refused = np.random.default_rng(0), (tmp_path / "two.mat").read_bytes(), 0
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.integers(120, len(content))] = rng.integers(256)
        (tmp_path / "two.mat").write_bytes(damaged)
        try:
            read_case(tmp_path / "two.mat")
        except InputError:
            refused += 1
    assert refused > 100
