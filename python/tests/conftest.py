"""What every test shares."""

import sysconfig
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def lab() -> str:
    """The command that was installed with the package."""
    return str(Path(sysconfig.get_path("scripts"), "lab"))
