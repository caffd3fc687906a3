site_name: gputdi
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - l1.md
  - combinations.md
  - simulation.md
  - waveforms.md
  - noise.md
  - global-fit.md
  - estimation.md
  - catalogue.md
  - mergers.md
  - live.md
  - missions.md
  - conventions.md
  - files.md
  - limits.md
  - method.md
  - accuracy.md
  - performance.md
  - gpus.md
  - kernels.md
  - architecture.md
  - api.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Counts `from x import y as y` in gputdi/__init__.pyi as an export.
            extensions: [griffe_public_redundant_aliases]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_source: false
