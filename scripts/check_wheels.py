"""Check that gmrfkit installs from wheels alone on the platforms that the tests do not run on.

    python scripts/check_wheels.py [Python version, by default this one]

pip picks wheels for `--platform`, but evaluates markers for the machine that it runs on. So they are evaluated here.
"""

import email
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterable
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
MARKERS = ("os_name", "sys_platform", "platform_system", "platform_machine")
# The values of those markers, and the tags of the wheels. pip knows which older macOS tags a newer one admits.
PLATFORMS = {
    "Windows": (("nt", "win32", "Windows", "AMD64"), ["win_amd64"]),
    "macOS on Arm": (("posix", "darwin", "Darwin", "arm64"), ["macosx_14_0_arm64"]),
    "Linux on Arm": (
        ("posix", "linux", "Linux", "aarch64"),
        ["manylinux2014_aarch64", *(f"manylinux_2_{glibc}_aarch64" for glibc in range(17, 29))],
    ),
}


def applicable(requirements: Iterable[str], platform: str, python: str) -> set[str]:
    """Those that hold on the platform, without their markers."""
    environment = dict(zip(MARKERS, PLATFORMS[platform][0], strict=True))
    environment |= {"python_version": python, "python_full_version": f"{python}.0", "extra": ""}
    found = set()
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate(environment):
            requirement.marker = None
            found.add(str(requirement))
    return found


def own_requirements() -> list[str]:
    return tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]


def conditional_requirements(wheel: Path) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        [name] = [name for name in archive.namelist() if name.endswith(".dist-info/METADATA") and name.count("/") == 1]
        return [
            line for line in email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", []) if ";" in line
        ]


def check(platform: str, python: str, folder: Path) -> None:
    """Download, and go on while the wheels need something on that platform which pip has not seen."""
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", "--dest", str(folder)]
    command += ["--only-binary=:all:", f"--python-version={python}"]
    command += [f"--platform={tag}" for tag in PLATFORMS[platform][1]]
    wanted: set[str] = set()
    more = applicable(own_requirements(), platform, python)
    while more:
        wanted |= more
        if subprocess.run([*command, *sorted(wanted)], check=False).returncode:
            sys.exit(f"gmrfkit cannot be installed from wheels on {platform} with Python {python}.")
        theirs = [line for wheel in folder.glob("*.whl") for line in conditional_requirements(wheel)]
        more = applicable(theirs, platform, python) - wanted
    names = sorted({wheel.name.partition("-")[0] for wheel in folder.glob("*.whl")})
    print(f"{platform}, Python {python}: wheels of {', '.join(names)}", flush=True)


def main() -> None:
    python = sys.argv[1] if sys.argv[1:] else f"{sys.version_info.major}.{sys.version_info.minor}"
    for platform in PLATFORMS:
        with tempfile.TemporaryDirectory() as name:
            check(platform, python, Path(name))


if __name__ == "__main__":
    main()
