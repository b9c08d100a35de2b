"""Small public data sets. Each keeps the licence of the package that it comes from, and not gmrfkit's."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from gmrfkit.errors import unknown
from gmrfkit.graphs import Graph, read_graph

__all__ = ["catalogue", "load", "load_graph"]

_FOLDER = Path(__file__).parent / "data"
_FIELDS = ("description", "credit", "source", "licence", "graph")
_SETS = {
    "vandrivers": (
        "Van drivers killed in Great Britain each month, 1969 to 1984 (y), and the seat-belt law (belt)",
        "Harvey and Durbin (1986), JRSS A 149, 187-227",
        "R 4.2, datasets::Seatbelts",
        "GPL-2 | GPL-3",
        "",
    ),
    "nile": (
        "The yearly flow of the Nile at Aswan, 1871 to 1970, in 10^8 cubic metres",
        "Cobb (1978), Biometrika 65, 243-251; Durbin and Koopman (2001)",
        "R 4.2, datasets::Nile",
        "GPL-2 | GPL-3",
        "",
    ),
    "ukgas": (
        "Gas used in the UK each quarter, 1960 to 1986, in millions of therms",
        "Durbin and Koopman (2001), Time Series Analysis by State Space Methods",
        "R 4.2, datasets::UKgas",
        "GPL-2 | GPL-3",
        "",
    ),
    "epil": (
        "Seizures (y) of 59 patients in four periods of a trial of progabide",
        "Thall and Vail (1990), Biometrics 46, 657-671",
        "MASS 7.3-58.2, MASS::epil",
        "GPL-2 | GPL-3",
        "",
    ),
    "oral": (
        "Observed (Y) and expected (E) deaths from oral cavity cancer in 544 German districts, 1986 to 1990",
        "Knorr-Held and Rasser (2000), Biometrics 56, 13-21",
        "spam 2.9-1, spam::Oral and its germany.adjacency",
        "LGPL-2 | BSD-3-clause",
        "germany",
    ),
    "nc_sids": (
        "Births and sudden infant deaths in the 100 counties of North Carolina, 1974 to 1978 and 1979 to 1984",
        "Cressie and Read (1985), Statistics and Decisions Suppl. 2, 333-349; Cressie and Chan (1989), JASA 84, "
        "393-401",
        "spData 2.2.1, spData::nc.sids and ncCR85.nb",
        "CC0",
        "nc",
    ),
    "meuse": (
        "Zinc and lead in the topsoil at 155 places by the Meuse (x and y in km), and their scaled distance to it",
        "Rikken and van Rijn (1993); Burrough and McDonnell (1998), Principles of Geographical Information Systems",
        "sp 1.6-0, sp::meuse",
        "GPL (>= 2)",
        "",
    ),
    "bei": (
        "The places of 3,604 trees of Beilschmiedia pendula in a plot of 1000 by 500 m on Barro Colorado Island",
        "Hubbell and Foster (1983); Condit, Hubbell and Foster (1996); Condit (1998)",
        "spatstat.data 3.0-0, spatstat.data::bei",
        "GPL (>= 2)",
        "",
    ),
    "bei_terrain": (
        "The elevation (m) and the slope of that plot, on a grid of 5 m",
        "Hubbell and Foster (1983); Condit, Hubbell and Foster (1996); Condit (1998)",
        "spatstat.data 3.0-0, spatstat.data::bei.extra",
        "GPL (>= 2)",
        "",
    ),
    "eire": (
        "Blood group A and farming in the 26 counties of Eire",
        "Cliff and Ord (1973), Spatial Autocorrelation; Upton and Fingleton (1985); Bailey and Gatrell (1995)",
        "spData 2.2.1, spData::eire.df and eire.nb",
        "CC0",
        "eire",
    ),
    "sleepstudy": (
        "Reaction times (ms) of 18 subjects on each of ten days of a study of short sleep",
        "Belenky et al. (2003), Journal of Sleep Research 12, 1-12",
        "lme4 1.1-31, lme4::sleepstudy",
        "GPL (>= 2)",
        "",
    ),
    "cbpp": (
        "New cases (incidence) of contagious bovine pleuropneumonia in 15 Ethiopian herds, in four periods",
        "Lesnoff et al. (2004), Preventive Veterinary Medicine 64, 27-40",
        "lme4 1.1-31, lme4::cbpp",
        "GPL (>= 2)",
        "",
    ),
    "mcycle": (
        "The acceleration (g) of a head, by the milliseconds since the impact, in a simulated motorcycle accident",
        "Silverman (1985), JRSS B 47, 1-52",
        "MASS 7.3-58.2, MASS::mcycle",
        "GPL-2 | GPL-3",
        "",
    ),
    "lung": (
        "Years to death (status 1) or censoring (0) with advanced lung cancer, by institution, age, sex and ECOG score",
        "Loprinzi et al. (1994), Journal of Clinical Oncology 12, 601-607",
        "survival 3.5-3, survival::lung",
        "LGPL (>= 2)",
        "",
    ),
}


def catalogue() -> pd.DataFrame:
    """A row for each data set: its description, credit, source, licence, and the name of its graph."""
    return pd.DataFrame(list(_SETS.values()), list(_SETS), _FIELDS)


def load(name: str) -> pd.DataFrame:
    """One data set. Its `attrs` hold its row of `catalogue`.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> gk.datasets.load("nile").attrs["licence"]
    'GPL-2 | GPL-3'
    """
    if name not in _SETS:
        raise unknown("data set", name, _SETS)
    table = pd.read_csv(_FOLDER / f"{name}.csv")
    table.attrs.update(zip(_FIELDS, _SETS[name], strict=True))
    return table


def load_graph(name: str) -> Graph:
    """The graph "germany", "nc" or "eire", whose areas are the column `region` of its data set.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> gk.datasets.load_graph("germany")
    Graph of 544 areas and 1,416 edges, in 1 component; no islands
    """
    names = [entry[-1] for entry in _SETS.values() if entry[-1]]
    if name not in names:
        raise unknown("graph", name, names)
    return read_graph(_FOLDER / f"{name}.graph")
