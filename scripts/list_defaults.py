"""Print docs/defaults.md: the options, hyperparameters and priors of every registered model and likelihood."""

import numpy as np

import gmrfkit as gk
from gmrfkit import extend  # noqa: F401  (it registers the plug-ins)
from gmrfkit.errors import held_warnings
from gmrfkit.formula.components import own_options
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.latent import COMPONENTS
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.priors.densities import FAMILIES

WAVE = np.cos(np.arange(12) * 2.0)
DATA = {"y": (WAVE - WAVE.mean()) / WAVE.std(), "i": np.arange(1, 13), "x": WAVE, "j": np.arange(12) % 3}
PATH = np.eye(12, k=1) + np.eye(12, k=-1)
MESH = gk.Mesh([[0, -1], [13, -1], [13, 3], [0, 3]], [[0, 1, 2], [0, 2, 3]])
NEEDED = {
    "graph": "G",
    "Cmatrix": "C",
    "season.length": 4,
    "period": 4,
    "nrow": 3,
    "ncol": 4,
    "F": 1,
    "G": 1,
    "type": 4,
    "barrier": "c(0)",
}
FURTHER = {
    "effects": ", of=x",
    "barrier": ", mesh=M",
    "iid2d": ", slopes=x",
    "iidkd": ", order=2, slopes=x",
    "ar": ", order=2",
}
FURTHER |= {f"iid{order}d": f", n={12 * order}" for order in (3, 4, 5)} | {"z": ", Z=C", "rgeneric": ", definition=own"}
OWN = gk.rinla.rgeneric(lambda theta: np.exp(theta[0]) * np.eye(12), [0], lambda theta: 0)


def owner(formula, name, family="gaussian"):
    with held_warnings():
        return Recipe(
            Specification(formula, family),
            DATA,
            [{"G": gk.Graph(PATH), "C": 3 * np.eye(12) - PATH, "M": MESH, "own": OWN}],
        ).model.owners[name]


def priors(hypers):
    return "; ".join(f"`{hyper.name}`: {'fixed' if hyper.fixed else hyper.prior}" for hyper in hypers)


print("# Defaults\n\n`make docs` writes this page from the code. [Models](models.md) has the definitions.")
print("Priors that follow the data are shown for 12 standardised observations, and orders are 1 or 2.\n")
print("## Latent models\n\n| `model=` | Options | `constr` | Hyperparameters |\n| --- | --- | --- | --- |")
for name, kind in COMPONENTS.items():
    options = own_options(kind)
    needed = "".join(
        f", {key}={NEEDED[key]}"
        for key, one in options.items()
        if (one.default is one.empty and key in NEEDED) or key == "graph"
    )
    needed = ", Cmatrix=list(C, C)" if name == "generic3" else needed
    index = "i, j" if kind.indices > 1 or "mesh" in options else "i"
    term = owner(f'y ~ f({index}, model="{name}"{needed}{FURTHER.get(name, "")}) - 1', index.replace(", ", ":"))
    shown = ", ".join(
        f"`{key}`" if one.default in (one.empty, None) else f"`{key}={one.default}`" for key, one in options.items()
    )
    print(f"| `{name}` | {shown} | {bool(term.constraints)} | {priors(term.hypers)} |")
print(
    "\n## Likelihoods\n\n| `family=` | Links, the default first | By row | Hyperparameters |\n| --- | --- | --- | --- |"
)
for name, kind in LIKELIHOODS.items():
    hypers = owner('y ~ f(i, model="ar1") - 1', name, name).hypers if kind.name else kind.hypers
    if name == "pom":  # the classes, here three, say how many
        hypers = Recipe(Specification("I(j + 1) ~ x", name), DATA, [{}]).model.owners[name].hypers
    by_row = ", ".join(filter(None, [kind.size_argument, kind.further_argument]))
    print(f"| `{name}` | {', '.join(kind.links)} | {by_row} | {priors(hypers)} |")
print("\n## Priors\n\n| `prior=` | `param=` |\n| --- | --- |")
for name, family in FAMILIES.items():
    print(f"| `{name}` | {', '.join(f'{value:g}' for value in family.default)} |")
