site_name: uep-torch
use_directory_urls: false  # so that the built site opens from a folder, with no server
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Home: index.md
  - If you have read the paper: [method.md, models.md, training.md, reproduction.md, policies.md, choosing.md]
  - If you design codes: [schemes.md, gradient-coding.md, latency.md, clusters.md]
  - If you have a slow rank: [steps.md, keep-pace.md]
  - Reference: [api.md, runs.md, files.md, devices.md, benchmarks.md, architecture.md, CHANGELOG.md, CONTRIBUTING.md]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: ["scripts/site_hooks.py:Defaults"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
