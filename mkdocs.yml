site_name: dmpc-pyomo
site_description: Plant-wide nonlinear MPC from Pyomo blocks, coordinated by prices
use_directory_urls: false # so that the site also opens from a folder

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [tools/site_equations.py]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "!^(construct|add_component)$"]

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Getting started:
      - index.md
      - tutorial.md
      - tutorial-data.md
      - plants.md
  - Modelling:
      - existing-models.md
      - linear.md
      - identification.md
      - fitting.md
      - limits.md
      - recipes.md
      - multirate.md
      - on-off.md
      - uncertainty.md
  - Running:
      - running.md
      - estimation.md
      - scenarios.md
      - simulators.md
      - results.md
      - export.md
  - Deploying:
      - commissioning.md
      - connections.md
      - workers.md
      - agents.md
      - security.md
  - Analysis:
      - robustness.md
      - continuous-lq.md
  - Explanation:
      - coordination.md
      - strategies.md
      - architecture.md
      - performance.md
      - validation.md
      - published-figures.md
  - Reference:
      - language.md
      - expressions.md
      - command-line.md
      - solvers.md
      - protocol.md
      - api.md
      - glossary.md
      - references.md
