"""A MkDocs hook that runs the manual's code while the site is built, and shows its output and its pictures.

A page's blocks share their names and a temporary folder. A `ConvergenceWarning` ends the build.

| In a page | Does |
| a block of python | Runs it. What it prints follows, with the value of its last line, and any figures |
| a block of console | Runs each line that starts with `$ gmrfkit`, and shows what it prints |
| <!-- picture: PATH --> | Shows a picture that the page's code has written |
| <!-- example: PATH ARGUMENTS --> | Runs that script, unless MANUAL_WITHOUT_EXAMPLES is set, and shows it |
| <!-- gallery --> | A small copy of each picture of the other pages |

Each page also gets the entries of references.md that it cites.
"""

import ast
import contextlib
import html
import io
import os
import re
import runpy
import shlex
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from markdown.extensions.toc import slugify
from matplotlib.artist import Artist
from mkdocs.structure.files import File

import gmrfkit as gk
import gmrfkit.extend
from gmrfkit.cli import main

ROOT = Path(__file__).resolve().parents[1]
PARTS = re.compile(
    r"^```(python|console)\n(.*?)^```$|^<!-- (picture|example): (.*?) -->$|^#+ ([^\n]*)", re.DOTALL | re.MULTILINE
)
TABLES = ("display.width", 110, "display.max_columns", 20, "display.max_rows", 14, "display.precision", 3)
TABLES += ("display.float_format", lambda value: f"{value:.3f}" if abs(value) >= 0.01 else f"{value:.2g}")
PAGES, PICTURES = {}, []  # each page's text with its output; and each picture's name, bytes, place and heading


def on_files(files, config):
    PAGES.clear(), PICTURES.clear()
    plt.switch_backend("agg")
    for page in files.documentation_pages():
        PAGES[page.src_uri] = Page(Path(page.src_uri).stem).run(page.content_string)
    for name, content, *_ in PICTURES:
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(_, page, **__):
    text = PAGES[page.file.src_uri].replace("<!-- gallery -->", gallery())
    # In a table's code a bar is escaped, for those who read the source on a forge. Here the escape would show.
    text = re.sub(r"^\|.*", lambda row: row[0].replace(r"\|", "|"), text, flags=re.MULTILINE)
    return text + ("" if page.file.src_uri == "references.md" else references(page.file.content_string))


class Page:
    def __init__(self, name):
        self.name, self.names, self.heading = name, {}, ""

    def run(self, text):
        registries = (mock.patch.dict(one) for one in (gmrfkit.extend.COMPONENTS, gmrfkit.extend.LIKELIHOODS))
        with contextlib.ExitStack() as stack:
            stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
            for context in (
                *registries,
                warnings.catch_warnings(),
                pd.option_context(*TABLES),
                np.printoptions(precision=3),
            ):
                stack.enter_context(context)
            warnings.simplefilter("error", gk.ConvergenceWarning)
            return PARTS.sub(self.part, text)

    def part(self, found):
        if found[5] is not None:
            self.heading = found[5]
            return found[0]
        return getattr(self, found[1] or found[3])(found[2] or found[4])

    def python(self, code):
        *first, last = ast.parse(code).body
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            is_shown = isinstance(last, ast.Expr)
            exec(compile(ast.Module(first if is_shown else [*first, last], []), self.name, "exec"), self.names)
            value = eval(compile(ast.Expression(last.value), self.name, "eval"), self.names) if is_shown else None
            if value is not None and not is_drawn(value):
                print(value)
        pictures = []
        for figure in map(plt.figure, plt.get_fignums()):
            figure.savefig(content := io.BytesIO(), format="png", dpi=110)
            pictures.append(self.shown(content.getvalue()))
        plt.close("all")
        return "\n\n".join([f"```python\n{code}```", *output(printed.getvalue()), *pictures])

    def console(self, lines):
        parts = []
        for line in lines.splitlines():
            with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
                if main(shlex.split(line.removeprefix("$ gmrfkit"))):
                    raise RuntimeError(f"{self.name}: {line} has failed")
            parts += [f"```sh\n{line.removeprefix('$ ')}\n```", *output(printed.getvalue())]
        return "\n\n".join(parts)

    def picture(self, path):
        return self.shown(Path(path).read_bytes())

    def example(self, command):
        path, *arguments = command.split()
        script, pictures, printed = ROOT / path, [], io.StringIO()
        if not os.environ.get("MANUAL_WITHOUT_EXAMPLES"):
            with (
                tempfile.TemporaryDirectory() as folder,
                contextlib.chdir(folder),
                contextlib.redirect_stdout(printed),
                mock.patch.object(sys, "argv", [path, *arguments]),
                mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
            ):
                runpy.run_path(str(script), run_name="__main__")
                pictures = [self.picture(one) for one in sorted(Path().rglob("*.png"))]
            plt.close("all")
        source = script.read_text(encoding="utf-8")
        blocks = {f"`python {command}`": f"```python\n{source}```", "Its output": "".join(output(printed.getvalue()))}
        folded = [f'??? note "{title}"\n\n{textwrap.indent(body, "    ")}' for title, body in blocks.items() if body]
        return "\n\n".join([ast.get_docstring(ast.parse(source)), *pictures, *folded])

    def shown(self, content):
        name = f"figures/{self.name}-{len(PICTURES)}.png"
        PICTURES.append((name, content, f"{self.name}.html#{slugify(self.heading, '-')}", self.heading))
        return f"![{self.heading}]({name}){{.figure}}"


def is_drawn(value):
    parts = value.ravel() if isinstance(value, np.ndarray) else value if isinstance(value, tuple | list) else [value]
    return any(isinstance(part, Artist) for part in parts)


def output(text):
    lines = html.escape(text.rstrip()).replace("\n", "&#10;")  # on one line, so that Markdown leaves it alone
    return [f'<pre class="output"><code>{lines}</code></pre>'] * bool(lines)


def gallery():
    first = {place: (name, heading) for name, _, place, heading in reversed(PICTURES)}
    tiles = (
        f'<a href="{place}"><img src="{first[place][0]}" alt="" loading="lazy"><br>{html.escape(first[place][1])}</a>'
        for place in dict.fromkeys(place for _, _, place, _ in PICTURES)
        if not place.startswith("gallery")
    )
    return f'<div class="gallery">{"".join(tiles)}</div>'


def cited(text):
    """The entries of references.md whose first author stands shortly before their year in the text."""
    listed = (ROOT / "docs/references.md").read_text(encoding="utf-8").partition("## References")[2]
    entries, words = [" ".join(one.split()) for one in listed.split("\n- ")[1:]], " ".join(text.split())
    keys = (re.match(r"([^,]+),.*?\((\d{4})\)", entry) for entry in entries)
    return [key.string for key in keys if re.search(rf"{key[1]}[^.()]{{0,50}}(al\.,? )?\(?{key[2]}", words)]


def references(text):
    entries = cited(text)
    return "\n\n## References\n\n" * bool(entries) + "\n".join(f"- {entry}" for entry in entries)
