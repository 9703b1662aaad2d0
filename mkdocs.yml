site_name: jaxcens
site_description: Censored life tests in JAX
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
extra_css:
  - style.css

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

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
            separate_signature: true
            members: false
            inherited_members: true
            heading_level: 2
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

nav:
  - Start: index.md
  - Tutorials:
      - first-test.md
      - accelerated-test.md
      - lots.md
      - repairs.md
      - degradation.md
      - simulation-section.md
      - jax-and-numpyro.md
  - How to:
      - how-do-i.md
      - data.md
      - fitting.md
      - intervals.md
      - methods.md
      - combinations.md
      - regression.md
      - failure-modes.md
      - systems.md
      - planning.md
      - output.md
      - schemes.md
      - studies.md
      - large-studies.md
      - own-code.md
      - other-tools.md
  - Python reference:
      - reference/index.md
      - reference/everyday.md
      - reference/results.md
      - reference/jax.md
      - reference/families.md
      - reference/schemes.md
      - reference/plots.md
  - Background:
      - mathematics.md
      - glossary.md
      - papers.md
      - examples.md
      - cache.md
      - benchmarks.md
  - The project:
      - release-notes.md
      - architecture.md
      - contributing.md
