site_name: packbench
site_dir: build/manual
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            preload_modules: [bench, diagnosis, drivers, recordings]
            heading_level: 2
            members_order: alphabetical
            filters: public
            show_if_no_docstring: true
            separate_signature: false
nav:
  - index.md
  - tutorial.md
  - safety.md
  - experiments.md
  - scripts.md
  - instruments.md
  - campaigns.md
  - bms.md
  - diagnosers.md
  - signature.md
  - structural.md
  - residuals.md
  - residual-method.md
  - calibration.md
  - cells.md
  - formats.md
  - glossary.md
  - api.md
  - architecture.md
  - contributing.md
  - figures.md
  - data.md
