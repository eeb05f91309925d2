import os
import time

import pytest

from reports.page import write_report
from reports.render import folder as report_folder
from reports.render.folder import check_writable, write_files
from reports.store import ResultsError

FILES = {"index.html": b"page", "claims.tex": b"claims", "paper/table-3.csv": b"table"}
OLD_PAGE = '<title>DiffAPQP benchmark report</title><a href="claims.tex"><a href="stale.csv">'


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def refused(folder, name):
    before = contents(folder)
    with pytest.raises(ResultsError, match=name):
        write_files(folder, FILES)
    return contents(folder) == before


@pytest.mark.parametrize("name", [*FILES, "paper", ".written"])
def test_a_users_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert refused(tmp_path, name)


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_the_user_has_edited_is_the_users(tmp_path, name):
    write_files(tmp_path, FILES)
    check_writable(tmp_path)
    (tmp_path / name).write_text("mine")
    assert refused(tmp_path, name)
    with pytest.raises(ResultsError, match=name):
        check_writable(tmp_path)
    write_files(tmp_path, {"other.csv": b""})
    assert set(contents(tmp_path)) == {name, "other.csv", ".written"}


def test_a_link_is_never_replaced(tmp_path):
    (tmp_path / "claims.tex").symlink_to("nowhere")
    assert refused(tmp_path, "claims.tex")


def test_an_interrupted_report_can_be_drawn_again(tmp_path, monkeypatch):
    write_files(tmp_path, FILES)
    write = report_folder.write_atomically

    def until_the_claims(path, content):
        if path.name == "claims.tex":
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(report_folder, "write_atomically", until_the_claims)
        write_files(tmp_path, dict.fromkeys(FILES, b"newer"))
    write_files(tmp_path, FILES)
    assert contents(tmp_path).items() >= FILES.items()


@pytest.fixture(params=[{}, {".written": "claims.tex\nstale.csv"}], ids=["format 1", "format 2"])
def old_report(tmp_path, request):
    files = {"claims.tex": "old", "stale.csv": "old", "mine.csv": "mine", "index.html": OLD_PAGE}
    for name, text in (request.param | files).items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_an_earlier_versions_report_is_drawn_again(old_report):
    check_writable(old_report)
    write_files(old_report, FILES)
    assert set(contents(old_report)) == {*FILES, "mine.csv", ".written"}


def test_later_work_in_an_earlier_versions_report_is_kept(old_report):
    os.utime(old_report / "claims.tex", (time.time() + 3600,) * 2)
    assert refused(old_report, "claims.tex")
    (old_report / "index.html").write_text("mine")
    assert refused(old_report, "index.html")


def test_a_report_leaves_a_users_site_as_it_was(tmp_path, folder):
    (site := tmp_path / "site").mkdir()
    (site / "index.html").write_text("mine")
    with pytest.raises(ResultsError, match=r"index\.html"):
        write_report(folder({}), site)
    assert contents(site) == {"index.html": b"mine"}
