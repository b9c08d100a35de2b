"""Long tails of the hyperparameters' posterior."""

import numpy as np
import pytest
from scipy import special

import gmrfkit as gk
from gmrfkit.laplace import engine


def split_plot():
    """Six blocks of three plots of four rows, with three treatments across the blocks."""
    rng, row = np.random.default_rng(11), np.arange(72)
    data = {"block": row // 12, "plot": row // 4, "kind": row // 4 % 3}
    effects = [rng.normal(0, sd, 18)[data[name]] for name, sd in (("block", 1.1), ("plot", 0.8), ("kind", 0.2))]
    return data | {"y": sum(effects) + rng.normal(size=72)}


def exact_block_sd(data, p):
    """From the sums of squares of the four strata, on a dense grid of the four sds."""
    y = data["y"].reshape(6, 3, 4) - data["y"].mean()
    blocks, kinds, plots = y.mean(axis=(1, 2)), y.mean(axis=(0, 2)), y.mean(axis=2)
    squares = [np.sum((y - plots[..., None]) ** 2), 4 * np.sum((plots - blocks[:, None] - kinds) ** 2)]
    squares += [12 * blocks @ blocks, 24 * kinds @ kinds]
    axes = np.linspace(0.6, 1.6, 21), np.arange(0.02, 2.5, 0.04), np.arange(0.01, 5, 0.02), np.arange(0.04, 5, 0.08)
    noise, plot, block, kind = np.meshgrid(*axes, indexing="ij", sparse=True)
    within = noise**2 + 4 * plot**2
    strata = zip(
        [54, 10, 5, 2], squares, [noise**2, within, within + 12 * block**2, within + 24 * kind**2], strict=True
    )
    log_density = np.log(0.01) / 5 * (noise + plot + block + kind)
    log_density = (
        log_density - sum(count * np.log(variance) + total / variance for count, total, variance in strata) / 2
    )
    return np.interp(p, np.cumsum(special.softmax(log_density).sum(axis=(0, 1, 3))), axes[2] + 0.01)


def block_sd(data):
    prior = {"prior": "pc.prec", "param": [5, 0.01]}
    formula = "y ~ " + " + ".join(f"f({name}, hyper=list(prec=prior))" for name in ("block", "plot", "kind"))
    fit = gk.inla(formula, data, control_family=prior)
    return fit.hyper.loc["block.prec", ["q0.975", "q0.5", "q0.025"]].to_numpy(float) ** -0.5


def test_a_second_long_tail_is_followed(monkeypatch):
    data = split_plot()
    truth = exact_block_sd(data, [0.025, 0.5, 0.975])
    np.testing.assert_allclose(block_sd(data), truth, rtol=0.12)
    monkeypatch.setattr(engine, "missed_tails", lambda *arguments: [])
    assert block_sd(data)[0] > 1.25 * truth[0]


def test_a_tail_beyond_rounding_is_continued_by_the_prior():
    """On a straight line the walk's sd is near 0, where its posterior density is level."""
    rng = np.random.default_rng(4)
    x = np.linspace(0, 1, 8000)
    formula = 'y ~ f(x, model="rw2", scale.model=TRUE, prior="pc.prec", param=c(1, 0.01))'
    fit = gk.inla(formula, {"x": x, "y": x + rng.normal(size=len(x))})
    first, second = fit.marginal("x.prec").ppf([0.95, 0.85]) ** -0.5
    assert second / first == pytest.approx(3, rel=0.15)
