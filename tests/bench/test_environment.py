import subprocess
from types import SimpleNamespace

import pytest

from bench import environment

X86 = "processor\t: 0\ncpu family\t: {}\nmodel\t\t: {}\nmodel name\t: AMD EPYC\ncpu MHz\t\t: {}\n"
ARM = "processor\t: 0\nCPU implementer\t: 0x41\nCPU part\t: {}\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def described(text):
        (tmp_path / "cpuinfo").write_text(text)
        monkeypatch.setattr(environment, "_CPU_INFO", tmp_path / "cpuinfo")
        return environment.describe()

    return described


def test_generations_of_a_processor_that_share_a_name_are_different_environments(machine):
    older, newer = machine(X86.format(25, 1, 2445)), machine(X86.format(26, 2, 2445))
    assert environment.key(older) != environment.key(newer)
    assert environment.differences(older, newer) == [
        "cpu AMD EPYC, family 25, model 1 -> AMD EPYC, family 26, model 2"
    ]


def test_processors_without_a_name_are_told_apart(machine):
    older, newer = machine(ARM.format("0xd0c")), machine(ARM.format("0xd4f"))
    assert older["cpu"].endswith(", implementer 0x41, part 0xd0c")
    assert environment.key(older) != environment.key(newer)


def test_the_clock_speed_of_the_moment_is_no_difference(machine):
    assert machine(X86.format(25, 1, 1500)) == machine(X86.format(25, 1, 3200))


def test_the_code_digest_follows_every_package_that_measures(tmp_path, monkeypatch):
    def find_spec(name):
        return SimpleNamespace(origin=tmp_path / name / "__init__.py")

    def changes_it(name):
        before = environment.describe()["code"]
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x = 1")
        return environment.describe()["code"] != before

    monkeypatch.setattr(environment, "util", SimpleNamespace(find_spec=find_spec))
    measuring = "diffapqp/a.py", "generators/a.py", "bench/running/a.py", "bench/new_part/a.py"
    assert all(map(changes_it, measuring))
    assert not any(map(changes_it, ["reports/a.py", "diffapqp/a.md", "bench/asv_suite/a.py"]))


def test_a_variable_that_tunes_a_library_is_a_difference_unless_cells_never_inherit_it(monkeypatch):
    before = environment.describe()
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert environment.describe() == before
    monkeypatch.setenv("MALLOC_ARENA_MAX", "1")
    monkeypatch.setenv("MKL_LOG_FILE", "/home/carol/mkl.log")
    after = environment.describe()
    assert "MALLOC_ARENA_MAX absent -> 1" in environment.differences(before, after)
    assert environment.key(after) != environment.key(before)
    assert "carol" not in str(after)


def test_a_git_hooks_variables_do_not_redirect_the_question_for_the_commit(tmp_path, monkeypatch):
    git = ["git", "-C", tmp_path, "-c", "user.name=A", "-c", "user.email=a@example.org"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-qm", "First", "--allow-empty"], check=True)
    monkeypatch.chdir(tmp_path)
    commit = environment.user_commit()
    monkeypatch.setenv("GIT_DIR", str(tmp_path / "elsewhere"))
    assert commit and environment.user_commit() == commit
