"""MPS and QPS files, in free or fixed format, read by HiGHS."""

from __future__ import annotations

import codecs
import re
import tempfile
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from generators.instance import InputError
from generators.problem_file import RangedQP, check_dimensions

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_LOST_DATA = re.compile("not defined|duplicate|same name|inconsistent|ignored$", re.I)
_PAIRS = ("COLUMNS", "RHS", "RANGES", "QUADOBJ", "QMATRIX", "QSECTION")
_VALUED_BOUNDS = ("UP", "LO", "FX")
_UNSUPPORTED = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ")


def read_mps(content: bytes) -> RangedQP:
    text, declared = _checked_text(content)
    model, notes = _parse(text)
    lp, hessian = model.lp_, model.hessian_
    n, m = lp.num_col_, lp.num_row_
    check_dimensions((m, n), "the constraint matrix")
    for name in lp.col_names_:
        # HiGHS would turn a misspelt name into one more variable.
        if name.split(" ")[0] not in declared:
            raise InputError(f"variable {name!r} is not declared in the COLUMNS section.")
    for name, kind in zip(lp.col_names_, lp.integrality_, strict=False):
        if kind != highspy.HighsVarType.kContinuous:
            raise InputError(
                f"variable {name!r} is integer or semi-continuous. Only continuous problems "
                "have gradients: remove the markers to benchmark the relaxation."
            )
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
        notes=notes,
    )


def _parse(text: str) -> tuple[highspy.HighsModel, tuple[str, ...]]:
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS picks its reader by the suffix, and tells what it left out only to its log.
        copy, log = Path(folder, "problem.mps"), Path(folder, "log")
        copy.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        logged = log.read_text("utf-8", errors="replace").replace(str(copy), "the file")
    messages = [" ".join(m.split()) for m in re.findall(r"^(?:WARNING|ERROR):(.*)", logged, re.M)]
    if status == highspy.HighsStatus.kError:
        raise InputError(f"not a valid MPS file. {'. '.join(messages[:3])}")
    for message in messages:
        if _LOST_DATA.search(message) and "|value|" not in message:
            raise InputError(f"{message}. Correct the file: that would change the problem.")
    return highs.getModel(), tuple(messages)


def _checked_text(content: bytes) -> tuple[str, set[str]]:
    """The file as plain lines, and its variables' names.

    HiGHS would read 1,5 as 1 and a word as 0, so every number is checked here.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    lines, declared, section = [], set[str](), ""
    for number, raw in enumerate(content.removeprefix(codecs.BOM_UTF8).splitlines(), start=1):
        line, fields = raw.decode("latin-1"), [f.decode("latin-1") for f in raw.split()]
        if not fields or line.startswith("*"):
            continue
        lines.append(line)
        keyword = fields[0].upper()
        if len(fields) == 1 or (len(fields) == 2 and keyword in ("QSECTION", "QCMATRIX")):
            section = keyword
            if section == "ENDATA":
                return "\n".join(lines) + "\n", declared
            if section in _UNSUPPORTED:
                raise InputError(f"line {number}: a {section} section cannot be part of a QP.")
        elif not _has_numbers(section, line, fields):
            raise InputError(f"line {number}: a number is missing or malformed in {line[:80]!r}.")
        elif section == "COLUMNS":
            declared.add(fields[0])
    raise InputError("it has no ENDATA line: it is truncated, compressed or not an MPS file.")


def _has_numbers(section: str, line: str, fields: list[str]) -> bool:
    if section in _PAIRS and "'MARKER'" not in fields:
        free = fields[2 - (len(fields) % 2 == 0 and section == "RHS") :: 2]
        whole = len(fields) % 2 == 1 or section == "RHS"
    elif section == "BOUNDS" and fields[0].upper() in _VALUED_BOUNDS:
        free, whole = fields[-1:], len(fields) in (3, 4)
    else:
        return True
    # In the fixed format a name may hold spaces, and the values have columns of their own.
    fixed = [line[24:36].strip(), *([line[49:].strip()] if line[36:].strip() else [])]
    return (whole and all(map(_NUMBER.fullmatch, free))) or all(map(_NUMBER.fullmatch, fixed))
