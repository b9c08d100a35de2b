site_name: gmrfkit
site_description: Bayesian latent Gaussian models in Python
use_directory_urls: false  # so that the site can be read from a folder
hooks: [scripts/run_manual.py]
theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: indigo}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top, toc.follow]
extra_css: [manual.css]
validation: {anchors: warn}
markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}
            heading_level: 3
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
nav:
  - Start:
      - A first fit: index.md
      - Gallery: gallery.md
      - Coming from lme4 and mgcv: lme4.md
      - Coming from R-INLA: r-inla.md
      - Three scripts, ported: porting.md
  - Kinds of model:
      - Mixed models and smooths: mixed.md
      - Dynamic models: dynamic.md
      - Disease mapping: mapping.md
      - Geostatistics: geostatistics.md
      - Survival: survival.md
      - Mixtures: mixtures.md
      - Gaussian processes: processes.md
      - Your own models: extending.md
  - Working with a fit:
      - Results and plots: results.md
      - Choosing priors: priors.md
      - Comparing and checking: comparing.md
      - MCMC: mcmc.md
      - Taking a fit away: exporting.md
      - The command line: command-line.md
  - Reference:
      - Formulas: formulas.md
      - Models: models.md
      - Defaults: defaults.md
      - Functions and classes: api.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Data and references: references.md
