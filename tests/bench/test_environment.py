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
