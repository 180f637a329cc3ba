site_name: isopt
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.integrate]
extra_css: [style.css]
nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - posterior.md
      - estimate.md
      - evidence.md
      - loo.md
      - integrals.md
      - rare-events.md
      - simulators.md
      - scale.md
      - derivatives.md
      - optax.md
      - proposals.md
      - fitting.md
  - More methods:
      - weights.md
      - target-aware.md
      - optimal.md
      - multiple-proposals.md
      - bias.md
      - noisy.md
      - tempering.md
      - energy-based-models.md
      - papers.md
  - Practice:
      - data.md
      - interop.md
      - files-and-plots.md
  - status.md
  - benchmarks.md
  - Reference:
      - isopt: api.md
      - isopt.fitting: reference/fitting.md
      - isopt.proposals: reference/proposals.md
      - isopt.objectives: reference/objectives.md
      - isopt.optimal: reference/optimal.md
      - isopt.mis: reference/mis.md
      - isopt.noisy: reference/noisy.md
      - isopt.normalizers: reference/normalizers.md
      - isopt.ebm: reference/ebm.md
      - isopt.latent: reference/latent.md
      - isopt.theory: reference/theory.md
      - isopt.interop: reference/interop.md
      - isopt.plot: reference/plot.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 1
            show_root_heading: true
            show_source: false
            separate_signature: true
            inherited_members: [ok, message]
            merge_init_into_class: true
            summary: {functions: true, classes: true}
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
