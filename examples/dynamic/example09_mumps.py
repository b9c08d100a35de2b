"""Example 9: monthly cases of mumps in New York City (Yorke and London, 1973), with a drifting yearly cycle."""

import numpy as np
import pandas as pd

import gmrfkit as gk
from common import band, panels, parser, save

options = parser(__doc__, overruling=True)
options.add_argument("file", help="a CSV file with the columns year, month and cases")
arguments = options.parse_args()
data = pd.read_csv(arguments.file)
if not {"year", "month", "cases"} <= set(data):
    options.error(f"the file needs the columns year, month and cases, but has {list(data)}")
data["t"] = data["cycle"] = 12 * (data.year - data.year.min()) + data.month

slope, drift = ({"prec.slope": {"param": [1, 0.2]}}, [1, 0.01] * 2) if arguments.paper else ({}, [])
fit = gk.inla(
    """cases ~ f(t, model="polynomial", order=2, hyper=slope) - 1 +
       f(cycle, model="statespace", F=cbind(cos(pi * t / 6), sin(pi * t / 6)), G=diag(2), names=c("a", "b"),
         param=drift)""",
    data,
    family="poisson",
    priors="default" if arguments.paper else "scaled",
)
print(fit.summary())

a, b = (fit.random["cycle"].loc[name, "mean"].loc[data.t] for name in "ab")
axes, years = panels(3), data.year + (data.month - 0.5) / 12
band(
    axes[0],
    fit.predict(data.assign(cycle=np.nan)),
    "Cases, and the trend without the cycle",
    data.cases,
    years,
    "observed",
)
# April's count, t = 4, is of the whole month, and so stands at its middle. The paper's axis puts it at 1 May.
axes[1].plot(years, np.arctan2(b, a) * 6 / np.pi % 12)
axes[1].set_yticks([3.5, 4, 4.5, 5], ["1 April", "mid-April", "1 May", "mid-May"])
axes[1].set_title("Date of the peak", loc="left", fontsize="medium")
axes[2].plot(years, np.exp(2 * np.hypot(a, b)))
axes[2].set_title("Ratio of peak to trough", loc="left", fontsize="medium")
save(axes, arguments.out, "example09")
