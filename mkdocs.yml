site_name: sparseauto
site_description: numpy.einsum for sparse data
site_dir: build/site
use_directory_urls: false  # so that the pages also open from the disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - existing-code.md
      - integrations.md
      - habits.md
      - slow.md
  - Recipes:
      - pyg.md
      - recipes/factorisations.md
      - recipes/solvers.md
      - recipes/graph-algorithms.md
      - dask.md
  - Reference:
      - einsum.md
      - formulas.md
      - formats.md
      - scheduling.md
      - cli.md
      - runtime.md
      - limits.md
      - api.md
      - Changelog: changelog.md
  - Measurements:
      - performance.md
      - paper.md
  - Inside:
      - architecture.md
      - glossary.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            line_length: 110
            members_order: source
            separate_signature: true
            show_labels: false
            show_root_heading: true
            show_source: false
