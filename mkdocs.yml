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
  - Tutorial: index.md
  - Guides:
      - problems.md
      - results.md
      - own-model.md
      - many-seeds.md
      - solvers.md
      - optax.md
      - optax-san.md
      - scikit-learn.md
      - paths.md
      - differentiation.md
      - sharding.md
      - command-line.md
      - faq.md
      - extending.md
  - How it works:
      - method.md
      - adaptive-san.md
      - stopping.md
      - backends.md
      - rivals.md
      - snrvm.md
      - performance.md
      - reproduction.md
  - Reference:
      - api.md
      - coming-from.md
      - datasets.md
      - glossary.md
