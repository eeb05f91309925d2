"""MPS and QPS files, in free or fixed format, read by HiGHS."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from generators.instance import InputError
from generators.mps_dialects import plain_mps, users_names
from generators.problem_file import RangedQP, check_dimensions

_LOST_DATA = re.compile("not defined|duplicate|same name|inconsistent|ignored$", re.I)


def read_mps(text: str) -> RangedQP:
    plain = plain_mps(text)
    model, warnings = _parse(plain.text)
    lp, hessian = model.lp_, model.hessian_
    n, m = lp.num_col_, lp.num_row_
    check_dimensions((m, n), "the constraint matrix")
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
        maximise=plain.maximise,
        notes=plain.notes + warnings,
    )


def _parse(text: str) -> tuple[highspy.HighsModel, tuple[str, ...]]:
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS reads only from a file, and tells what it left out only to its log.
        copy, log = Path(folder, "problem.mps"), Path(folder, "log")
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
        raise InputError(f"not a valid MPS file. {'. '.join(messages[:3])}")
    for message in messages:
        if _LOST_DATA.search(message) and "|value|" not in message:
            raise InputError(f"{message}. Correct the file: that would change the problem.")
    return highs.getModel(), tuple(messages)
