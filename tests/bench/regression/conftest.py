import subprocess

import pytest


@pytest.fixture(scope="session")
def git():
    def run(folder, *arguments):
        settings = ["user.name=Test", "user.email=test@example.org", "protocol.file.allow=always"]
        command = ["git", *(word for each in settings for word in ("-c", each)), *arguments]
        done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        return done.stdout.strip()

    return run


@pytest.fixture(scope="session")
def commit(git):
    def run(folder, files=()):
        for name, text in dict(files).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        for arguments in (["init"], ["add", "."], ["commit", "-m", "A step"]):
            git(folder, *arguments)
        return git(folder, "rev-parse", "HEAD")

    return run


@pytest.fixture(scope="session")
def snapshot():
    """Every file under a folder, those of git included, with its content."""
    return lambda folder: {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
