site_name: pypsa-prosumer
site_description: Rooftop PV and home batteries in PyPSA
use_directory_urls: false  # so that the site also opens from a folder
strict: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Add prosumers to your own model: own-models.md
      - Read downloaded data: downloads.md
      - Model households: households.md
      - Set tariffs and retail plans: tariffs.md
      - Add charges and read bills: charges.md
      - Add cars, hot water and heating: appliances.md
      - Solve thousands of homes: many-homes.md
      - Add commitment, reserve and losses: market.md
      - Solve a long period in windows: rolling-horizon.md
      - Use spot prices and recover costs: equilibrium.md
      - Assess voltage stability: voltage-stability.md
      - Keep a margin: keeping-a-margin.md
      - Run a study: study.md
      - Read its report: report.md
      - Upgrade: upgrading.md
      - Contribute: contributing.md
  - Reference:
      - Components: component.md
      - PyPSA's features: pypsa-features.md
      - API: api.md
      - File formats: file-formats.md
      - AC conversion: ac-conversion.md
      - The nem14 network: nem14.md
      - What is supported: supported.md
      - Performance: performance.md
  - Explanation:
      - The formulation: formulation.md
      - Results for the NEM: results.md
      - Architecture: architecture.md

not_in_nav: |
  repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no request leaves the reader's machine
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
  palette:
    primary: blue grey
    accent: deep orange

extra_css: [site.css]

hooks:
  - scripts/site_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}  # tests/test_api_page.py checks the docstrings
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub
