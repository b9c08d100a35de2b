"""What is required on each platform. `make packaging` checks that it has wheels there."""

import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts/check_wheels.py"))


@pytest.mark.parametrize(
    ("platform", "python", "has_wheel"),
    [
        ("Windows", "3.13", False),
        ("Linux on Arm", "3.13", False),
        ("macOS on Arm", "3.14", True),
        ("macOS on Arm", "3.15", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(platform, python, has_wheel):
    required = SCRIPT["applicable"](SCRIPT["own_requirements"](), platform, python)
    assert any(line.startswith("pymetis") for line in required) == has_wheel


def test_windows_gets_a_numpy_whose_integers_have_64_bits():
    assert "numpy>=2.0" in SCRIPT["applicable"](SCRIPT["own_requirements"](), "Windows", "3.11")
