site_name: jaxsan
site_dir: build/site
strict: true
use_directory_urls: false # So that the pages also open from a folder.

theme:
  name: material
  font: false # The site fetches nothing.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [wide.css]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Start:
      - index.md
      - coming-from.md
  - Models:
      - problems.md
      - own-model.md
      - paths.md
      - results.md
  - In JAX:
      - solvers.md
      - many-seeds.md
      - optax.md
      - optax-san.md
      - differentiation.md
      - sharding.md
      - streams.md
  - Guides:
      - scikit-learn.md
      - command-line.md
      - faq.md
      - backends.md
  - How it works:
      - method.md
      - adaptive-san.md
      - stopping.md
      - performance.md
      - reproduction.md
  - Reference:
      - api.md
      - extending.md
