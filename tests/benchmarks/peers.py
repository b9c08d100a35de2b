"""Other packages on the same work. They come with the extra "peers"; CHOLMOD is in the back ends' part."""

import importlib.util
import warnings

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


def peers():
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    print("| Work | gmrfkit | Peer |\n| --- | --- | --- |")
    for package, work in (("statsmodels", state_space), ("nutpie", bym2)):
        work() if importlib.util.find_spec(package) else print(f"| {package} is not installed | | |")
