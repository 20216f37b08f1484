site_name: pyomo_ucb
site_description: Data-driven two-stage stochastic programs in Pyomo
strict: true
use_directory_urls: false # so that site/index.html opens without a server
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: teal

extra_css: [wide.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:ExamplesAsCode]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery:
      - gallery/index.md
      - gallery/inventory.md
      - gallery/staffing.md
      - gallery/network.md
      - gallery/energy.md
      - gallery/portfolio.md
      - gallery/railway.md
  - How-to guides:
      - decide.md
      - models.md
      - data.md
      - records.md
      - constraints.md
      - results.md
      - forecasts.md
      - backtests.md
      - examples.md
      - compare.md
      - assess.md
      - solving.md
      - solvers.md
      - clusters.md
      - plugins.md
      - smps.md
      - mpi-sppy.md
      - frameworks.md
  - Explanation:
      - choosing.md
      - smoothed.md
      - apub.md
      - tro.md
      - robust-saa.md
      - hoeffding.md
      - scenario-approach.md
      - certificates.md
      - integers.md
      - evidence.md
      - papers.md
      - speed.md
  - Reference:
      - reference.md
      - API: api.md
      - command-line.md
      - formats.md
      - limits.md
      - glossary.md
  - Development:
      - contributing.md
      - architecture.md
