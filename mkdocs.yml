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
            preload_modules: [postcard_files, postcard_imputation, postcard_planning, postcard_reports, postcard_scores, postcard_sequential, postcard_simulation, postcard_subgroups]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - one-trial.md
  - How do I design the trial?:
      - planning.md
      - power-curves.md
      - prognostic-scores.md
      - score-gains.md
      - choosing.md
      - simulation.md
  - Do we go on?:
      - reestimation.md
      - interim-looks.md
  - Did the treatment work?:
      - analysis.md
      - examples.md
      - survival.md
      - visits.md
      - ordinal.md
      - clusters.md
      - sparse-strata.md
      - cross-fitting.md
      - subgroups.md
  - How do I work from files?:
      - command-line.md
      - trial-exports.md
      - data-files.md
  - Can I trust the numbers?:
      - methods.md
      - validation.md
      - calibration.md
      - calibration-survival.md
      - calibration-visits.md
      - performance.md
  - How do I extend it?:
      - plugin-tutorial.md
      - plugins.md
      - architecture.md
  - Reference:
      - api.md
      - coming-from-r.md
      - model-format.md
      - upgrading.md
