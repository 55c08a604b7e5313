site_name: jaxpart
site_description: Stationary densities and escape rates of noisy maps and flows, in JAX
# So that site/index.html can be read from the disk.
use_directory_urls: false
extra_css: [style.css]
theme:
  name: material
  font: false
  palette:
    primary: indigo
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.integrate]
nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - glossary.md
  - Gallery: gallery.md
  - Guides:
      - guides/index.md
      - guides/systems.md
      - guides/flows.md
      - guides/many.md
      - guides/sweeps.md
      - guides/derivatives.md
      - guides/grid.md
      - guides/rare.md
      - guides/exits.md
      - guides/fitting.md
      - guides/operator.md
      - guides/orbits.md
      - guides/sections.md
      - guides/commands.md
      - guides/pitfalls.md
  - Notebooks:
      - notebooks/the_paper.ipynb
      - notebooks/holes.ipynb
      - notebooks/noise_and_order.ipynb
      - notebooks/through_a_crisis.ipynb
      - notebooks/fitting_to_data.ipynb
      - notebooks/the_lynx.ipynb
      - notebooks/pure_functions.ipynb
      - notebooks/a_flow_and_its_section.ipynb
  - How it works:
      - methods/gaussians.md
      - methods/nodes.md
      - methods/grid.md
      - methods/pieces.md
      - methods/particles.md
      - methods/flows.md
      - methods/sampling.md
  - Reference:
      - api.md
      - reference/accuracy.md
      - reference/speed.md
      - reference/paper.md
      - reference/files.md
      - reference/architecture.md
exclude_docs: |
  hooks.py
  __pycache__/
hooks:
  - docs/hooks.py
markdown_extensions:
  - def_list
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - markdown-exec
  - mkdocs-jupyter:
      include: ["notebooks/*.ipynb"]
      execute: true
      allow_errors: false
      include_source: true
      # Its cache does not know when the package has changed.
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            inherited_members: true
            merge_init_into_class: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
