"""MPS, QPS and CPLEX LP files, read by HiGHS."""

import re
import tempfile
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from generators.instance import InputError
from generators.readers.qp.mps_dialects import check_continuous, plain_mps, users_names
from generators.readers.qp.ranged import RangedQP

_LOST_DATA = re.compile("not defined|duplicate|same name|inconsistent|ignored$", re.I)


def read_mps(text: str) -> RangedQP:
    return _read(*plain_mps(text), "MPS")


def read_lp(text: str) -> RangedQP:
    """HiGHS lacks Gurobi's names such as x[1], lazy constraints, and rows with two bounds."""
    text = re.sub(r"(?<=\w)\[([^][\s^*]*+)\]", r"(\1)", text)
    text = re.sub(r"(?im)^ *+lazy constraints *$", "", text)
    text = re.sub(r":\s*+([-+]? ?[\d.][-+\d.eE]*+) *<=?([^<>=:\\]++)<", r":\2>= \1\n\2<", text)
    return _read(text + "\n", (), "LP")


def _read(text: str, notes: tuple[str, ...], form: str) -> RangedQP:
    model, warnings = _parse(text, form)
    lp, hessian = model.lp_, model.hessian_
    n, m = lp.num_col_, lp.num_row_
    for name, kind in zip(lp.col_names_, lp.integrality_, strict=False):
        check_continuous(name, kind == highspy.HighsVarType.kContinuous)
    rows = lp.a_matrix_
    A = sp.csc_array((rows.value_, rows.index_, rows.start_), shape=(m, n), dtype=float)
    P = sp.csr_array((n, n))
    if hessian.dim_:
        P = sp.csr_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n))
        if hessian.format_ == highspy.HessianFormat.kTriangular:
            P = P + sp.triu(P, k=1).T
    return RangedQP(
        P,
        q=np.array(lp.col_cost_, dtype=float),
        r=lp.offset_,
        A=sp.vstack([A, sp.eye_array(n)], format="csr"),
        lower=np.r_[lp.row_lower_, lp.col_lower_],
        upper=np.r_[lp.row_upper_, lp.col_upper_],
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
        notes=notes + warnings,
    )


def _parse(text: str, form: str) -> tuple[highspy.HighsModel, tuple[str, ...]]:
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS reads only from a file, and tells what it left out only to its log.
        copy, log = Path(folder, f"problem.{form.lower()}"), Path(folder, "log")
        copy.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        logged = log.read_text("utf-8", errors="replace").replace(str(copy), "the file")
    found = re.findall(r"^(?:WARNING|ERROR):(.*)", users_names(logged), re.M)
    messages = [" ".join(message.split()) for message in found]
    if status == highspy.HighsStatus.kError:
        raise InputError(f"not a valid {form} file. {'. '.join(messages[:3])}")
    for message in messages:
        if _LOST_DATA.search(message) and "|value|" not in message:
            raise InputError(f"{message}. Correct the file: that would change the problem.")
    return highs.getModel(), tuple(messages)
