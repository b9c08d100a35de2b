site_name: gmrfkit
theme: readthedocs
nav:
  - A first fit: index.md
  - Coming from R-INLA: r-inla.md
  - Three scripts, ported: porting.md
  - Formulas and results: formulas.md
  - Models: models.md
  - Defaults: defaults.md
  - Choosing priors: priors.md
  - Dynamic models: dynamic.md
  - Disease mapping: mapping.md
  - Geostatistics: geostatistics.md
  - Survival: survival.md
  - Comparing and checking: comparing.md
  - Taking a fit away: exporting.md
  - MCMC: mcmc.md
  - Mixtures: mixtures.md
  - Gaussian processes: processes.md
  - Your own models: extending.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - Architecture: architecture.md
