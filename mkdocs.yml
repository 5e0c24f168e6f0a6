site_name: jaxhlcp
strict: true
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - api.md
  - statuses.md
  - accuracy.md
  - derivatives.md
  - cones.md
  - friction.md
  - nonlinear.md
  - control.md
  - batches.md
  - gpu.md
  - torch.md
  - cvxpy.md
  - command-line.md
  - installing.md
  - migrating.md
  - algorithm.md
  - benchmarks.md
  - architecture.md
  - reference.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: false
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
