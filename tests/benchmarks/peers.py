"""Other packages on the same work. They come with the extra "peers"; CHOLMOD is in the back ends' part."""

import importlib.util
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp

import gmrfkit as gk
import models
from gmrfkit.sampling.diagnostics import diagnose
from measuring import timed


def state_space():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    call = models.level_and_slope(20_000)
    gk.inla(**call).random["t"]  # loads the kernels
    ours = timed(lambda: gk.inla(**call).random["t"])[1]
    theirs = timed(lambda: UnobservedComponents(call["data"]["y"], "lltrend").fit(disp=False).smoothed_state)[1]
    print(f"| Level and slope, 20,000 points | {ours:.1f} s | statsmodels, maximum likelihood: {theirs:.1f} s |")


def bym2():
    import nutpie
    import pymc as pm

    data, graph = gk.datasets.load("oral"), gk.datasets.load_graph("germany")
    formula = 'Y ~ f(region, model="bym2", graph=g, hyper=list(phi=list(prior="logitbeta", param=c(1, 1))))'
    call = {"formula": formula, "data": data, "family": "poisson", "E": "E", "context": {"g": graph}}
    gk.inla(**call).fitted, gk.mcmc(**call, warmup=0, draws=100, progress=False)  # loads the kernels
    laplace = timed(lambda: gk.inla(**call).fitted)[1]
    fit, sampled = timed(lambda: gk.mcmc(**call, seed=1, progress=False))
    first, second = sp.triu(graph.adjacency).nonzero()
    scale = np.exp(np.log(np.linalg.pinv(models.laplacian(graph.adjacency).toarray()).diagonal()).mean())
    with pm.Model() as model:
        sd, phi = pm.Exponential("sd", -np.log(0.01)), pm.Uniform("phi")
        smooth, rough = pm.ZeroSumNormal("smooth", 1e3, shape=len(data)), pm.Normal("rough", shape=len(data))
        pm.Potential("neighbours", -scale * ((smooth[first] - smooth[second]) ** 2).sum() / 2)
        effect = sd * (pm.math.sqrt(phi) * smooth + pm.math.sqrt(1 - phi) * rough)
        pm.Poisson(
            "Y",
            data["E"].to_numpy() * pm.math.exp(pm.Flat("mean") + effect[data["region"].to_numpy() - 1]),
            observed=data["Y"],
        )
    compiled, compiling = timed(lambda: nutpie.compile_pymc_model(model))
    trace, theirs = timed(lambda: nutpie.sample(compiled, chains=4, tune=1000, draws=1000, seed=1, progress_bar=False))
    assert abs(trace.posterior["phi"].mean() - fit.hyper.loc["region.phi", "mean"]) < 0.03, "the models differ"
    least = min(diagnose(trace.posterior[name].to_numpy()[None])[0, 0] for name in ("sd", "phi"))
    print(
        f"| `bym2`, Germany | `inla` {laplace:.2f} s; `mcmc` {sampled:.1f} s, ESS {fit.hyper['ess_bulk'].min():.0f} "
        f"| PyMC with nutpie: {theirs:.1f} s after {compiling:.0f} s of compiling, ESS {least:.0f} |"
    )


def _bambi(formula, data, **options):
    """Its seconds, with compiling; and the least ESS of its standard deviations."""
    import bambi

    model = bambi.Model(formula, data, **options)
    trace, seconds = timed(lambda: model.fit(chains=4, inference_method="nutpie", random_seed=1, progressbar=False))
    sds = [trace.posterior[name].to_numpy() for name in trace.posterior if name.endswith("sigma")]
    return (
        f"Bambi with nutpie: {seconds:.1f} s, ESS {min(diagnose(one[None])[0, 0] for one in sds):.0f}",
        trace.posterior,
    )


def _ours(call):
    gk.inla(**call).fitted  # noqa: B018  (it loads the kernels)
    return timed(lambda: (fit := gk.inla(**call), fit.fitted)[0])


def _precision(name, bound):
    import pylgm

    return pylgm.Hyperparameter(name, (3 / bound) ** 2, pylgm.PCPrecision(bound, 0.01))


def bambi_fits():
    """Bambi has no areal term, so it gets Germany's districts as independent effects. Its slopes are uncorrelated."""
    sleep, oral = gk.datasets.load("sleepstudy"), gk.datasets.load("oral")
    fit, ours = _ours({"formula": "Reaction ~ Days + (Days || Subject)", "data": sleep})
    theirs, draws = _bambi("Reaction ~ Days + (Days | Subject)", sleep)
    assert abs(draws["Days"].std() / fit.fixed.loc["Days", "sd"] - 1) < 0.15, "the models differ"
    print(f"| The sleep study, `(Days \\|\\| Subject)` | {ours:.2f} s | {theirs} |")
    formula = "Y ~ offset(log(E)) + (1 | region)"
    ours = _ours({"formula": formula, "data": oral, "family": "poisson"})[1]
    print(f"| Germany, `(1 \\| region)` | {ours:.2f} s | {_bambi(formula, oral, family='poisson')[0]} |")


def pylgm_fits():
    """Both integrate over the hyperparameters. pylgm has no random slopes."""
    import pylgm

    sleep, oral, graph = gk.datasets.load("sleepstudy"), gk.datasets.load("oral"), gk.datasets.load_graph("germany")
    terms = pylgm.Fixed("1 + Days") + pylgm.IID("Subject", "Subject", _precision("tau", 169))
    noise = pylgm.Gaussian(pylgm.Hyperparameter("sigma", 30.0))
    mixed = pylgm.LGM("Reaction", noise, terms, panel=("Subject",), time="Days")
    neighbours = {
        k + 1: (row + 1).tolist()
        for k, row in enumerate(np.split(graph.adjacency.indices, graph.adjacency.indptr[1:-1]))
    }
    phi = pylgm.Hyperparameter("phi", 0.5, pylgm.PCBYM2Phi(0.5, 0.7), "logit")
    terms = pylgm.Fixed("1") + pylgm.BYM2("region", "region", neighbours, _precision("tau", 1), phi)
    areal = pylgm.LGM("Y", pylgm.Poisson(), terms, panel=("region",), time="t", offset="logE")
    formula = 'Y ~ f(region, model="bym2", graph=g, hyper=list(phi=list(param=c(0.5, 0.7))))'  # pylgm refuses 0.5
    mapped = {"formula": formula, "family": "poisson", "E": "E", "context": {"g": graph}}
    for name, call, model, data, engine in (
        (
            "The sleep study, `(1 \\| Subject)`",
            {"formula": "Reaction ~ Days + (1 | Subject)"},
            mixed,
            sleep,
            "exact_gaussian",
        ),
        ("`bym2`, Germany", mapped, areal, oral.assign(logE=np.log(oral["E"]), t=1), "laplace"),
    ):
        fit, ours = _ours(call | {"data": data})
        result, theirs = timed(partial(model.fit, data, engine, hyperparameters="integrate"))
        gaps = (result.predictive_mean - fit.linear_predictor["mean"] - data.get("logE", 0)) / fit.linear_predictor[
            "sd"
        ]
        assert np.abs(gaps).max() < 0.3, "the models differ"
        print(f"| {name} | {ours:.2f} s | pylgm: {theirs:.2f} s |")


def peers():
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    print("| Work | gmrfkit | Peer |\n| --- | --- | --- |")
    for package, work in (("statsmodels", state_space), ("pylgm", pylgm_fits), ("nutpie", bym2), ("bambi", bambi_fits)):
        work() if importlib.util.find_spec(package) else print(f"| {package} is not installed | | |")
