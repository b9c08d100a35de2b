"""Install the committed project from a wheel and from a git URL, and run the README's example from elsewhere."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command: object, folder: Path) -> None:
    subprocess.run([str(part) for part in command], cwd=folder, check=True)


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        quiet = ("--quiet", "--disable-pip-version-check")
        run(sys.executable, "-m", "pip", "wheel", *quiet, "--no-deps", "--wheel-dir", folder, ROOT, folder=folder)
        venv.create(folder / "env", with_pip=True)
        pip = (folder / ("env/Scripts/python" if sys.platform == "win32" else "env/bin/python"), "-m", "pip")
        # With wheels only for what it depends on, the install cannot have needed a compiler.
        for source in (["--only-binary=:all:", *folder.glob("*.whl")], [f"git+{ROOT.as_uri()}"]):
            print(f"Installing {source[-1]}", flush=True)
            run(*pip, "install", "--no-compile", *quiet, *source, folder=folder)
            run(pip[0], "-c", example, folder=folder)
            run(*pip, "uninstall", *quiet, "--yes", "gmrfkit", folder=folder)


if __name__ == "__main__":
    main()
