site_name: jaxdsge
site_description: Solve, estimate and compare nonlinear DSGE models
strict: true
use_directory_urls: false  # so that the site can be read from disk
exclude_docs: scripts/
hooks: [docs/scripts/site_hooks.py]
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # The site loads nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight:
      extend_pygments_lang:
        - {name: mod, lang: c}
        - {name: dge, lang: c}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            line_length: 80
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            extensions: [dataclasses, docs/scripts/docstrings.py]

nav:
  - Home: index.md
  - Start here:
      - Tutorial: tutorial.md
      - Coming from Dynare: from-dynare.md
      - Choosing methods: choosing.md
  - How to:
      - Solve and simulate: solving.md
      - Solve globally: global.md
      - Solve under perfect foresight: foresight.md
      - Bind a constraint in a large model: occbin.md
      - Build a likelihood: estimating.md
      - Filter a nonlinear model: filters.md
      - Find a mode or maximum: fitting.md
      - Sample the posterior: sampling.md
      - Report results: results.md
      - Go through a forecasting round: forecasting.md
      - Match moments: moments.md
      - Write priors in Python: priors.md
      - Save and resume: saved-runs.md
      - Work in notebooks: notebooks.md
      - Use many cores or a GPU: scaling.md
  - Reference:
      - Command line: command-line.md
      - Python API: api.md
      - Dynare files: dynare.md
      - Dynare's commands and options: commands.md
      - MATLAB code: matlab.md
      - Macros: macros.md
      - JBendge files and examples: model-files.md
      - Data files: data.md
      - Limits: limits.md
  - Background:
      - Methods: methods.md
      - Performance: performance.md
      - Andreasen's model: andreasen.md
      - Contributing: contributing.md
