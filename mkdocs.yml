site_name: postcard-core
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - Using it:
      - analysis.md
      - choosing.md
      - examples.md
      - survival.md
      - visits.md
      - ordinal.md
      - sparse-strata.md
      - clusters.md
      - subgroups.md
      - prognostic-scores.md
      - cross-fitting.md
      - planning.md
      - power-curves.md
      - simulation.md
      - interim-looks.md
      - command-line.md
      - trial-exports.md
      - data-files.md
      - coming-from-r.md
  - Evidence:
      - methods.md
      - validation.md
      - calibration.md
      - calibration-survival.md
      - calibration-visits.md
      - performance.md
  - Extending it:
      - plugin-tutorial.md
      - plugins.md
      - architecture.md
  - Reference:
      - api.md
      - model-format.md
      - upgrading.md
