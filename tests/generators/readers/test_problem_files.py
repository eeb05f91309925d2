import csv
import gzip
import os
import struct
import zlib

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from generators import InputError, build, describe
from generators.readers.files import MAX_BYTES

# Minimise x² + xy + y² − 6.5x + 4 with x + y = 3, −1 ≤ x − y ≤ 2, 0 ≤ x ≤ 10 and y free.
ARRAYS = {
    "P": sp.csc_array([[2.0, 1], [1, 2]]),
    "q": np.array([-6.5, 0]),
    "r": 4,
    "A": sp.csc_array([[1.0, 1], [1, -1], [1, 0]]),
    "l": np.array([3, -1, 0]),
    "u": np.array([3, 2, 10], dtype=np.uint8),
}
QPS = """\
NAME          SMALL
ROWS
 N  COST
 E  SUM
 L  GAP
COLUMNS
    X         COST      -6.5           SUM       1.0
    X         GAP       1.0
    Y         SUM       1.0            GAP       -1.0
RHS
    RHS       SUM       3.0            GAP       2.0
    RHS       COST      -4.0
RANGES
    RNG       GAP       3.0
BOUNDS
 UP BND       X         10.0
 FR BND       Y
QUADOBJ
    X         X         2.0
    X         Y         1.0
    Y         Y         2.0
ENDATA
"""
OPTIMUM = -4.5


def optimum(path, **options):
    instance = build(str(path), batch=1, seed=0)
    for parameter in instance.problem.parameters():
        parameter.value = instance.perturbed[parameter.name()][0]
    return instance.problem.solve(**{"solver": cp.CLARABEL, **options})


@pytest.fixture
def mat(tmp_path):
    def write(compress=False, **changes):
        arrays = {name: v for name, v in {**ARRAYS, **changes}.items() if v is not None}
        scipy.io.savemat(tmp_path / "small.mat", arrays, do_compression=compress)
        return tmp_path / "small.mat"

    return write


@pytest.fixture
def qps(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "small.QPS").write_bytes(text.encode(encoding))
        return tmp_path / "small.QPS"

    return write


def test_the_cost_and_finite_bounds_become_parameters(mat, qps):
    for path in (mat(), qps(QPS)):
        instance = build(str(path), batch=3, seed=0)
        assert instance.base_may_fail
        assert instance.perturbed["q"].tolist() == [[-6.5, 0]] * 3
        assert (
            instance.perturbed["h"].tolist() == instance.base["h"].tolist() == [[2, 10, 1, 0]] * 3
        )
        assert instance.perturbed["b"].tolist() == instance.base["b"].tolist() == [[3]] * 3
        assert len({-6.5, *instance.base["q"][:, 0]}) == 4
        assert optimum(path) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"compress": True, "comment": "text", "extra": {"a": 1}}, OPTIMUM),
        ({"P": ARRAYS["P"].toarray(), "q": ARRAYS["q"][:, None]}, OPTIMUM),
        ({"r": None}, OPTIMUM - 4),
        ({"P": []}, -12.25),
        ({"l": np.array([3, 0, 1], dtype=np.uint8)}, OPTIMUM),
        ({"u": [3, 9.999999999999998e18, np.inf]}, -9.5625),
        ({"A": [], "l": [], "u": []}, 4 - 6.5**2 / 3),
    ],
)
def test_ways_of_saving_a_mat_file(mat, changes, value):
    assert optimum(mat(**changes)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": None}, "lacks A"),
        ({"lb": [0, 0]}, "holds lb"),
        ({"P": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"P": [[1, 2], [2, 1]]}, "not convex"),
        ({"P": [[1e9, 0], [0, -1e-3]]}, "not convex"),
        ({"P": np.eye(3)}, r"P has shape \(3, 3\)"),
        ({"q": [np.nan, 0]}, "q holds NaN"),
        ({"q": [1j, 0]}, "q must be a real"),
        ({"q": {"a": 1}}, "q must be a real"),
        ({"q": np.eye(2)}, "q must be a vector"),
        ({"l": [3, 5, 0]}, "bounds 5 and 2 of row 2"),
        ({"l": [3, np.nan, 0]}, "of row 2"),
        ({"l": [3, 0]}, "l has 2 entries"),
        ({"A": sp.csc_array((2**31 - 1, 2))}, "above the limit"),
    ],
)
def test_a_wrong_mat_file_is_refused(mat, changes, cause):
    with pytest.raises(InputError, match=f"small.mat: .*{cause}"):
        describe(str(mat(**changes)))


def test_a_damaged_mat_file_is_read_or_refused_but_never_crashes(mat):
    path, rng, refused = mat(), np.random.default_rng(0), 0
    content = path.read_bytes()
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.integers(120, len(content))] = rng.integers(256)
        path.write_bytes(damaged if rng.random() < 0.8 else damaged[: rng.integers(len(content))])
        try:
            build(str(path), batch=1, seed=0)
        except InputError:
            refused += 1
    assert refused > 100


def test_a_compressed_bomb_is_refused(mat):
    path, packer = mat(), zlib.compressobj(1)
    bomb = b"".join(packer.compress(bytes(2**20)) for _ in range(MAX_BYTES // 2**20 + 1))
    bomb += packer.flush()
    path.write_bytes(path.read_bytes() + struct.pack("=II", 15, len(bomb)) + bomb)
    with pytest.raises(InputError, match="once decompressed, the file is larger"):
        describe(str(path))


def test_a_huge_or_missing_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.mps").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 256 MiB"):
        describe(str(tmp_path / "huge.mps"))
    with pytest.raises(InputError, match="no such file"):
        describe(str(tmp_path / "absent.mps"))


MAXIMISED = (
    QPS.replace("ROWS", "OBJSENSE\n    MAX\nROWS")
    .replace("-6.5", " 6.5")
    .replace("-4.0", " 4.0")
    .replace("X         2.0", "X         -2.0")
    .replace("Y         1.0", "Y         -1.0")
    .replace("Y         2.0", "Y         -2.0")
)


@pytest.mark.parametrize(
    ("text", "encoding", "value"),
    [
        (QPS.replace("\n", "\r\n"), "utf-8-sig", OPTIMUM),
        (QPS.replace("\n", "\r"), "utf-16", OPTIMUM),
        ("* coût\n\n" + QPS.replace("    ", "\t").rstrip(), "cp1252", OPTIMUM),
        (QPS.replace("GAP", "G P"), "ascii", OPTIMUM),
        (QPS.replace("-6.5   ", "-.65D+1"), "ascii", OPTIMUM),
        (QPS.replace("    RHS ", "        "), "ascii", OPTIMUM),
        (QPS.replace("QUADOBJ", "QMATRIX\n    Y         X         1.0"), "ascii", OPTIMUM),
        (QPS[: QPS.index("QUADOBJ")] + "ENDATA", "ascii", -12.25),
        (MAXIMISED, "ascii", -OPTIMUM),
    ],
    ids=["crlf", "utf-16", "tabs", "spaces", "fortran", "unnamed", "qmatrix", "lp", "max"],
)
def test_ways_of_writing_an_mps_file(qps, text, encoding, value):
    assert optimum(qps(text, encoding)) == pytest.approx(value)


FREE_ROW = QPS.replace(" N  COST", " N  OTHER\n N  COST").replace(
    "    X         GAP", "    X         OTHER     9\n    X         GAP"
)
NO_SENSE = MAXIMISED.replace("OBJSENSE\n    MAX\n", "")
DIALECTS = {
    "sense on one line": (MAXIMISED.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"), -OPTIMUM),
    "sense before the name": ("OBJSENSE\nMAX\n" + NO_SENSE, -OPTIMUM),
    "pulp": ("*SENSE:Maximize\n" + NO_SENSE, -OPTIMUM),
    "pulp, minimising": ("*SENSE:Minimize\n" + QPS, OPTIMUM),
    "objname": (FREE_ROW.replace("ROWS", "OBJNAME\n    COST\nROWS"), OPTIMUM),
    "objname on one line": (FREE_ROW.replace("ROWS", "OBJNAME COST\nROWS"), OPTIMUM),
    "first of two objectives": (FREE_ROW.replace("OTHER\n N  COST", "COST\n N  OTHER"), OPTIMUM),
    "lazy constraints": (QPS.replace(" L  GAP", "LAZYCONS\n L  GAP"), OPTIMUM),
    "a column called NAME": (QPS.replace("Y   ", "NAME").replace(" Y\n", " NAME\n"), OPTIMUM),
    "a column called RHS": (QPS.replace("Y  ", "RHS").replace(" Y\n", " RHS\n"), OPTIMUM),
    "a column called $X": (QPS.replace("X ", "$X").replace("    $X", "$X"), OPTIMUM),
    "late quadobj": (QPS.replace("QUADOBJ", "ENDATA\nNAME          SMALL\nQUADOBJ"), OPTIMUM),
    "qsection": (QPS.replace("QUADOBJ", "QSECTION      COST"), OPTIMUM),
    "sets named like rows": (QPS.replace("    RHS ", "    SUM ").replace("RNG", "GAP"), OPTIMUM),
    "a set named like a column": (QPS.replace("BND", "X  "), OPTIMUM),
    "a column's name left out": (QPS.replace("X         GAP", "          GAP"), OPTIMUM),
    "unnamed sets": (QPS.replace("RNG", "   ").replace("BND", "   "), OPTIMUM),
    "dollar comments": (QPS.replace(".0\n", ".0   $ 2 3\n").replace("M\n", "M $ a\n"), OPTIMUM),
    "a line of comment": (QPS.replace("RHS\n", "RHS\n$ the limits\n"), OPTIMUM),
    "text after the end": (QPS + "written by hand\n", OPTIMUM),
    "free, then bounded": (QPS.replace(" UP BND", " FR BND       X\n UP BND"), OPTIMUM),
    "free, then x <= 2": (QPS.replace("BND       X         10.0", "BND X 2\n MI BND X"), -2),
    "free, then y >= 1": (QPS.replace("QUADOBJ", " LO BND       Y         1\nQUADOBJ"), -2),
    "free, then y <= 0.4": (QPS.replace("QUADOBJ", " UP BND Y 0.4\nQUADOBJ"), np.inf),
    "negative upper bound": (QPS.replace("10.0", "-1.0").replace("P       3.0", "P 9"), 23.5),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_of_mps_is_read_as_its_writer_meant(qps, dialect):
    text, value = DIALECTS[dialect]
    assert optimum(qps(text)) == pytest.approx(value)


LP = """\
\\ The same problem.
Minimize
 cost: - 6.5 x + [ 2 x^2 + 2 x * y + 2 y ^2 ] / 2 + 4
Subject To
 sum: x + y = 3
 low: x - y >= -1
 high: x - y <= 2
Bounds
 x <= 10
 y free
End
"""
LP_DIALECTS = {
    "plain": (LP, OPTIMUM),
    "windows": ("\ufeff" + LP.replace("\n", "\r\n").rstrip(), OPTIMUM),
    "gurobi's names": (LP.replace(" x", " x[0,1]").replace("sum:", "sum[2]:"), OPTIMUM),
    "lazy constraints": (LP.replace(" high", "Lazy Constraints\n high"), OPTIMUM),
    "two bounds on a row": (LP.replace("x - y >= -1\n high:", "-1 <="), OPTIMUM),
    "maximise": (LP.replace("Minimize", "MAX").replace("+ [", "- ["), 4 - 6.5 - 7),
}


@pytest.mark.parametrize("dialect", LP_DIALECTS)
def test_an_lp_file_is_read(tmp_path, dialect):
    text, value = LP_DIALECTS[dialect]
    (tmp_path / "small.LP").write_bytes(text.encode())
    assert optimum(tmp_path / "small.LP") == pytest.approx(value)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("End", "", "expected `end`"),
        ("End", "Binaries\n y\nEnd", "'y' is integer"),
        ("6.5", "6,5", "not a valid LP file"),
        ("x + y =", "x + y + 1 =", "constant on the left-hand side"),
        ("x + y =", "x + [ y^2 ] =", "quadratic constraints"),
        ("Minimize", "Maximize", "not convex"),
    ],
)
def test_a_wrong_lp_file_is_refused(tmp_path, old, new, cause):
    (tmp_path / "small.lp").write_text(LP.replace(old, new))
    with pytest.raises(InputError, match=f"small.lp: .*{cause}"):
        describe(tmp_path / "small.lp")


def test_a_gzipped_file_is_read_like_the_plain_one(mat, qps):
    for path in (mat(), qps(QPS)):
        packed = path.with_name(path.name + ".gz")
        packed.write_bytes(gzip.compress(path.read_bytes()))
        assert optimum(packed) == pytest.approx(OPTIMUM)
        packed.write_bytes(packed.read_bytes()[:-20])
        with pytest.raises(InputError, match="truncated"):
            describe(str(packed))


def test_a_gzip_bomb_is_refused(tmp_path):
    (tmp_path / "bomb.mps.gz").write_bytes(gzip.compress(b" " * 2**20) * (MAX_BYTES // 2**20 + 1))
    with pytest.raises(InputError, match="once decompressed, the file is larger"):
        describe(str(tmp_path / "bomb.mps.gz"))


@pytest.mark.parametrize("name", ["pipe.mps", "pipe.mat", "pipe.csv", "pipe.m"])
def test_a_pipe_is_refused_unopened(tmp_path, name):
    os.mkfifo(tmp_path / name)
    with pytest.raises(InputError, match="a pipe"):
        describe(str(tmp_path / name))


def test_a_description_agrees_with_the_model_that_is_built(qps):
    path = str(qps(QPS))
    facts, problem = describe(path), build(path, batch=1, seed=0).problem
    assert facts["parameters"] == {p.name(): list(p.shape) for p in problem.parameters()}
    assert (facts["variables"], facts["equalities"], facts["inequalities"]) == (2, 1, 4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ENDATA", "", "truncated"),
        ("-6.5", "-6,5", "line 7: a number"),
        ("10.0", "ten", "line 16: a number"),
        ("GAP       -1.0", "GAP", "line 9: a number"),
        ("X         GAP", "X         GAB", "GAB"),
        ("    X         GAP", "    X         SUM", "duplicate"),
        (" FR BND", " BV BND", "'Y' is integer"),
        ("    Y         SUM", "    M  'MARKER'  'INTORG'\n    Y         SUM", "'Y' is integer"),
        ("RHS       COST", "RHS2      COST", "line 12: RHS has a second set"),
        ("FR BND", "FR TWO", "line 17: BOUNDS has a second set"),
        ("ENDATA", "    Y         X         1.0\nENDATA", "line 22: .* both orders"),
        (" FR BND", " UP BND X 9\n FR BND", "line 17: a duplicate bound for 'X'"),
        ("QUADOBJ", "QMATRIX", "line 20: .* one order only"),
        ("ENDATA", "ENDATA\n" + QPS, "line 24: a second problem"),
        ("ROWS", "OBJSENSE UP\nROWS", "line 2: .* MAX or MIN"),
        ("ROWS", "OBJNAME SUM\nROWS", "'SUM', which is no row of type N"),
        ("COLUMNS", "USERCUTS\n L  CUT\nCOLUMNS", "line 6: .*USERCUTS"),
        ("QUADOBJ", "QCMATRIX GAP", "QCMATRIX section"),
        ("Y         2.0", "Y         0.1", "not convex"),
        ("UP BND       X", "UP BND       Z", "'Z'"),
        ("    Y         Y ", "    Z         Z ", "'Z'"),
    ],
)
def test_a_wrong_mps_file_is_refused(qps, old, new, cause):
    with pytest.raises(InputError, match=cause):
        describe(str(qps(QPS.replace(old, new))))


def test_every_maros_meszaros_file_has_its_known_optimum(shared_data):
    folder = shared_data / "maros_meszaros"
    rows = list(csv.DictReader((folder / "optima.csv").read_text().splitlines()))
    assert len(rows) == 39
    for row in rows:
        found = optimum(folder / f"{row['problem']}.mat", solver=cp.PIQP)
        assert found == pytest.approx(float(row["optimum"]), rel=1e-6, abs=1e-6), row["problem"]
