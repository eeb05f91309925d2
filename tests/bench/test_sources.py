import pytest

from bench.sources import bundle, file_label, source_label

FILES = {
    "model.py": "import numpy, costs\nfrom grid.lines import limit\n"
    "def f():\n    importlib.import_module('late')",
    "costs.py": "import model",
    "late.py": "",
    "grid/__init__.py": "",
    "grid/lines.py": "from . import buses\nfrom .units import size",
    "grid/buses.py": "",
    "grid/units.py": "not python at all",
    "grid/unused.py": "",
    "unused.py": "",
}


@pytest.fixture
def project(tmp_path):
    (tmp_path / "grid").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize("name", FILES)
def test_a_models_label_follows_each_file_that_it_imports_and_no_other(project, name):
    before = source_label(project / "model.py")
    (project / name).write_text(FILES[name] + "\n# edited")
    assert (source_label(project / "model.py") == before) == ("unused" in name)


def test_a_model_without_neighbours_keeps_the_label_of_its_file(project):
    assert source_label(project / "late.py") == file_label(project / "late.py")


def test_a_model_in_a_subfolder_follows_its_projects_files_to_a_worker(project, tmp_path_factory):
    (project / "pyproject.toml").touch()
    model = project / "grid/ed.py"
    model.write_text("import late, buses")
    before = source_label(model)
    (project / "late.py").write_text("# edited")
    assert source_label(model) != before

    worker, files = tmp_path_factory.mktemp("worker"), bundle(model)
    for name, content in files.items():
        (worker / name).parent.mkdir(exist_ok=True)
        (worker / name).write_bytes(content)
    assert source_label(worker / next(iter(files))) == source_label(model)
