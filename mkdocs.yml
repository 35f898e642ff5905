site_name: ddvms-jax
site_description: Small, tested forecasting models of flows and sensors, in JAX
site_dir: build/site
# So that the built pages also open straight from the disk.
use_directory_urls: false
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true, line_spans: line}
  - pymdownx.superfences
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/solver-folder.md
      - tutorials/one-sensor.md
      - tutorials/driven-system.md
      - tutorials/moving-front.md
      - tutorials/design-study.md
      - tutorials/turbulence.md
      - tutorials/control.md
      - tutorials/paper.md
  - How-to guides:
      - guides/files.md
      - guides/messy-data.md
      - guides/equations.md
      - guides/parameters.md
      - guides/studies.md
      - guides/troubleshooting.md
      - guides/control.md
      - guides/tracing.md
      - guides/training.md
      - guides/recipes.md
      - guides/speed.md
      - guides/coming-from.md
  - Explanation:
      - explanation/method.md
      - explanation/selection.md
      - explanation/trust.md
      - explanation/memory.md
      - explanation/noise.md
      - explanation/frames.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - api.md
      - reference/python.md
      - reference/formats.md
      - reference/solvers.md
      - Measurements:
          - measured/fields.md
          - measured/moving.md
          - measured/studies.md
          - measured/sensors.md
          - measured/turbulence.md
          - measured/uses.md
          - measured/speed.md
          - measured/paper.md
