site_name: botorch_ext
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site.py]
exclude_docs: |
  site.py
  picture.py
  __pycache__
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site.py:Examples]
            show_root_heading: true
            show_root_full_path: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Start here:
      - optimising.md
      - study.md
      - space.md
      - simulators.md
      - results.md
      - explaining.md
      - plots.md
      - tutorials/README.md
  - Other questions:
      - constraints.md
      - statistics.md
      - stopping.md
      - basins.md
      - trade-offs.md
      - comparing.md
      - precision.md
  - Running it: [running.md, vectorized.md, ask-tell.md, earlier-data.md, troubleshooting.md]
  - BoTorch, Ax and SimOpt: [botorch.md, trust-region.md, acquisition.md, allocation.md, ax.md, simopt.md]
  - How it works: [method.md]
  - Published models and methods:
      - choosing.md
      - stochastic-kriging.md
      - intrinsic-kriging.md
      - global-local.md
      - lattice.md
      - sequential-methods.md
  - Reference:
      - reference.md
      - api/botorch_ext.md
      - api/botorch_ext.models.md
      - api/botorch_ext.trust_region.md
      - api/botorch_ext.acquisition.md
      - api/botorch_ext.allocation.md
      - api/botorch_ext.plots.md
      - api/botorch_ext.problems.md
      - api/botorch_ext.integrations.ax.md
      - api/botorch_ext.integrations.simopt.md
      - problems.md
      - journal.md
      - upgrading.md
      - glossary.md
      - bibliography.md
  - Benchmarks:
      - benchmarks/headline.md
      - benchmarks/auto.md
      - benchmarks/basins.md
      - benchmarks/fronts.md
      - benchmarks/scenarios.md
      - benchmarks/predictions.md
      - benchmarks/heuristics.md
      - benchmarks/methods.md
      - benchmarks/claims.md
      - benchmarks/constraints.md
      - benchmarks/kriging.md
      - benchmarks/running.md
      - benchmarks/vectorized.md
      - benchmarks/ax.md
      - benchmarks/statistics.md
      - benchmarks/sequential.md
      - benchmarks/global-local.md
      - benchmarks/lattice.md
  - contributing.md
