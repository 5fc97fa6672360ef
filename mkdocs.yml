site_name: torchsde-manifold
site_description: Stochastic differential equations on manifolds, as a plug-in for torchsde
site_dir: build/manual

theme:
  name: readthedocs
  navigation_depth: 3

nav:
  - Introduction: index.md
  - Guide:
      - porting.md
      - methods.md
      - constraints.md
      - metrics.md
      - many-bodies.md
      - training.md
      - diffusion-models.md
      - ensembles.md
      - saved-runs.md
      - performance.md
      - gpu.md
      - xspde.md
  - Background:
      - mathematics.md
      - accuracy.md
      - benchmarks.md
      - architecture.md
  - reference.md

validation:
  links:
    anchors: warn
    unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_", "^__and__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
