site_name: jaxpart
site_description: Stationary densities and escape rates of noisy maps and flows, in JAX
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Choosing a method: choosing.md
  - Method: method.md
  - The fit on nodes: nodes.md
  - The fit by pieces: pieces.md
  - Particles: particles.md
  - Circles, holes, walls and ODE maps: domains.md
  - Rare escape: rare.md
  - Flows: flows.md
  - Sections and orbits of a flow: sections.md
  - Cycle expansions and Lyapunov exponents: noiseless.md
  - From a given start: starts.md
  - Derivatives and fitting: derivatives.md
  - Sweeps, GPUs and clusters: clusters.md
  - Files and the command line: files.md
  - Pitfalls and limits: pitfalls.md
  - The paper: paper.md
  - Accuracy: accuracy.md
  - Speed: speed.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - fenced_code
validation:
  anchors: warn
plugins:
  - search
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
