site_name: isopt
theme:
  name: material
nav:
  - index.md
  - choosing.md
  - Jobs:
      - estimate.md
      - target-aware.md
      - integrals.md
      - rare-events.md
      - evidence.md
      - tempering.md
      - energy-based-models.md
      - derivatives.md
      - bias.md
  - Parts:
      - fitting.md
      - weights.md
      - proposals.md
      - optimal.md
      - multiple-proposals.md
      - noisy.md
  - Practice:
      - data.md
      - simulators.md
      - status.md
      - scale.md
      - interop.md
      - files-and-plots.md
  - benchmarks.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_"]
