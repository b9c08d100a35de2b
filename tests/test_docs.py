"""The code in the README, the docs and the examples runs, and the docs name all that exists."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import dense
import gmrfkit as gk
from gmrfkit.latent import COMPONENTS
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.priors.densities import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Building it runs each page's code. The gallery's scripts are run by the tests below."""
    folder, environment = tmp_path_factory.mktemp("site"), os.environ | {"MANUAL_WITHOUT_EXAMPLES": "1"}
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)
    return folder


def test_the_site_shows_what_its_code_gives_and_every_public_name(site):
    page = (site / "mixed.html").read_text(encoding="utf-8")
    assert "Subject.sd[Days]" in page and "<code>(x || g)</code></td>" in page
    assert all((site / name).stat().st_size > 5000 for name in re.findall(r'src="(figures/.*?)"', page))
    assert page.count('class="figure"') >= 6
    assert "Patterns of performance degradation" in page
    reference = (site / "api.html").read_text(encoding="utf-8")
    assert [name for name in gk.__all__ if f'id="gmrfkit.{name}"' not in reference] == ["__version__"]


def test_the_readme_shows_what_its_code_prints(capsys):
    code, shown = re.search(r"```python\n(.*?)```.*?```text\n(.*?)```", PAGES["README.md"], re.DOTALL).groups()
    exec(code, {})
    printed = capsys.readouterr().out.split()
    assert len(printed) == len(shown.split())
    for word, expected in zip(printed, shown.split(), strict=True):
        assert word == expected or float(word) == pytest.approx(float(expected), rel=0.02, abs=0.01)


def test_the_docs_stand_alone():
    for name, text in PAGES.items():
        assert not re.search(r"\.\./shared|\b[Tt]he paper\b", text), name
    listed = " ".join(PAGES["references.md"].split())
    for text in PAGES.values():
        for author, year in re.findall(
            r"([A-Z][\w'-]+?)(?:'s)?(?: et al\.)?(?:,| \() ?((?:19|20)\d\d)[);]", " ".join(text.split())
        ):
            assert re.search(rf"{author}, [^()]*\({year}\)", listed), (author, year)


def test_every_model_likelihood_and_prior_is_listed():
    assert [name for name in (*COMPONENTS, *LIKELIHOODS, *FAMILIES) if f"`{name}`" not in PAGES["models.md"]] == []


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script as the command line would, but without a new process, and returns what it prints."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(part) for part in (script, *arguments)])
        monkeypatch.syspath_prepend(script.parent)
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def fetched(example):
    """The file that it takes, if any, as a list of arguments."""
    files = {"example09_mumps": "mumps.csv", "glioblastoma": "gbm.csv", "physicians": "physician.csv"}
    paths = [dense.SHARED / "data/fetched" / files[example]] if example in files else []
    if not all(path.exists() for path in paths):
        pytest.skip("the data in ../shared are not here")
    return paths


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/dynamic/[et]*.py")), ids=lambda path: path.stem)
def test_the_papers_examples(script, tmp_path, run):
    data = fetched(script.stem) + ["--quick"] * (script.stem == "example06_sensitivity")
    assert "log marginal likelihood" in run(script, *data, "--out", tmp_path)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", ["simulated_systems", "physicians"])
def test_the_sampled_examples_run(name, tmp_path, run):
    """With few draws, of which they must warn."""
    data = fetched(name)
    with pytest.warns(gk.ConvergenceWarning):
        run(ROOT / f"examples/sampled/{name}.py", *data, "--out", tmp_path, "--draws", "8")
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulated_systems", "physicians"])
def test_the_process_examples_converge(name, tmp_path, run):
    """A warning would be an error here."""
    assert "ess_bulk" in run(ROOT / f"examples/sampled/{name}.py", *fetched(name), "--out", tmp_path)


def test_the_page_of_defaults_is_the_codes(run):
    assert run(ROOT / "scripts/list_defaults.py") == PAGES["defaults.md"], "run: make docs"


MIXTURE_EXAMPLES = ["weight_curves", "mixture_weights", "glioblastoma"]


@pytest.mark.parametrize("name", MIXTURE_EXAMPLES)
def test_the_mixture_papers_examples_draw_their_figures_and_say_when_draws_are_few(name, tmp_path, run):
    data = fetched(name)
    with pytest.warns(gk.ConvergenceWarning):
        run(ROOT / f"examples/sampled/{name}.py", *data, "--out", tmp_path, "--draws", "10")
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXTURE_EXAMPLES)
def test_the_mixture_papers_examples_converge(name, tmp_path, run):
    """A convergence warning would be an error here."""
    assert "Wrote" in run(ROOT / f"examples/sampled/{name}.py", *fetched(name), "--out", tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/map_*.py")), ids=lambda path: path.stem)
def test_the_maps(script, tmp_path, run):
    run(script, tmp_path)
    assert (tmp_path / f"{script.stem}.png").exists()


def test_the_demo(run):
    assert "The law cut deaths by 25%" in run(ROOT / "examples/van_drivers.py")
