site_name: emgxr
site_description: From a folder of EMG recordings to a labelled feature cube
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guide:
      - dataset.md
      - loading.md
      - formats.md
      - text-files.md
      - steps.md
      - features.md
      - experiments.md
      - bursts.md
      - fatigue.md
      - quality.md
      - high-density.md
      - plots.md
      - saving.md
      - recipes.md
      - command-line.md
      - large-studies.md
      - emgflow.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
hooks: [docs/api_page.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            separate_signature: true
markdown_extensions:
  - tables
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
