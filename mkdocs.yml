site_name: kras
site_description: Stability certificates for power systems
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_style: null
            filters: ["!^_"]
nav:
  - index.md
  - first-study.md
  - Tasks:
      - tasks/load.md
      - tasks/outages.md
      - tasks/damping.md
      - tasks/uncertain-data.md
      - tasks/hours.md
      - tasks/gains.md
      - tasks/new-plant.md
      - tasks/not-certified.md
  - Reference:
      - commands.md
      - python.md
      - files.md
      - loading.md
      - limits.md
      - modes.md
      - models.md
      - own-devices.md
      - own-dyr-models.md
      - contracts.md
      - method.md
      - proofs.md
      - large-grids.md
      - engine.md
      - figures.md
      - paper.md
      - development.md
