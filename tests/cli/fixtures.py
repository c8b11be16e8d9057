import numpy as np
import pytest

from torch_beltrami._cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    """Runs the command, checks its exit code, and returns what it complained of."""

    def run(*words, code=0):
        try:
            status = main([*words[0].split(), *words[1:], "--quiet"])
        except SystemExit as stop:
            status = stop.code
        complaints = capsys.readouterr().err
        assert status == code, complaints
        return complaints

    return run


@pytest.fixture
def pixels():
    """Makes a noisy grey array."""
    rng = np.random.default_rng(0)

    def pixels(*shape, dtype="u1"):
        top = 1 if "f" in dtype else np.iinfo(dtype).max
        return (top * rng.uniform(0.45, 0.55, shape)).astype(dtype)

    return pixels
