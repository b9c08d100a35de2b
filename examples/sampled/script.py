"""The command line of these examples, and the figures that they share with the dynamic ones."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "dynamic"))
from common import band, panels, parser, save

__all__ = ["band", "command_line", "panels", "save"]


def command_line(description, data=None, overruling=False):
    """`data` describes the file that the example takes. The result's `run` holds arguments of `gk.mcmc`."""
    options = parser(description, overruling=overruling)
    if data:
        options.add_argument("data", type=Path, help=data)
    options.add_argument("--draws", type=int, default=1000, help="for each of two chains, after as many of warm-up")
    chosen = options.parse_args()
    chosen.run = {"draws": chosen.draws, "warmup": chosen.draws, "chains": 2, "seed": 1}
    return chosen
