site_name: emgxr
site_description: From a folder of EMG recordings to the figures, table and methods of a paper
theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  icon:
    logo: material/pulse
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started:
      - What emgxr does: index.md
      - install.md
      - dataset.md
      - emgflow.md
      - upgrading.md
  - Tutorials:
      - tutorials/facial-emg.md
      - tutorials/gait.md
      - tutorials/gestures.md
      - tutorials/motor-units.md
  - How to:
      - Open and inspect:
          - loading.md
          - viewer.md
          - quality.md
      - Clean:
          - steps.md
          - heartbeats.md
          - experiments.md
      - Analyse:
          - events.md
          - epochs.md
          - gait.md
          - bursts.md
          - fatigue.md
          - synergies.md
          - coherence.md
          - evoked.md
          - machine-learning.md
          - high-density.md
          - whitening.md
      - Report and repeat:
          - plots.md
          - report.md
          - saving.md
          - recipes.md
          - large-studies.md
  - Reference:
      - api.md
      - command-line.md
      - features.md
      - formats.md
      - text-files.md
      - accuracy.md
      - performance.md
      - architecture.md
      - chunks.md
hooks: [docs/api_page.py, docs/notebook_pages.py]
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
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
