site_name: jaxmdp
strict: true
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false  # Arguments may share an entry.
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - A first model: start/first-model.md
      - Building models: start/models.md
      - Criteria and solvers: start/solving.md
      - Results: start/results.md
      - When a solve does not converge: start/status.md
      - Coming from another library: start/peers.md
  - Recipes:
      - Inventory: recipes/inventory.md
      - A queue from rates: recipes/queue.md
      - A life cycle: recipes/life-cycle.md
      - An equilibrium: recipes/equilibrium.md
      - Estimating parameters: recipes/estimation.md
      - A Gymnasium environment: recipes/gymnasium.md
      - A PRISM model: recipes/prism.md
      - Uncertain probabilities: recipes/uncertain.md
      - A budget: recipes/budget.md
      - A sensitivity study: recipes/sensitivity.md
      - Moving to a GPU: recipes/gpu.md
  - Reference:
      - Models from functions: reference/generated.md
      - Continuous time: reference/continuous-time.md
      - Uncertain probabilities and risk: reference/robust.md
      - Infinite state spaces: reference/infinite.md
      - Varying discounts: reference/discounting.md
      - Average reward: reference/average.md
      - Total reward and reachability: reference/total.md
      - Finite horizon: reference/horizon.md
      - Constraints: reference/constraints.md
      - Policies: reference/policies.md
      - Sweeps: reference/sweeps.md
      - Derivatives: reference/derivatives.md
      - Design optimisation: reference/design.md
      - Files: reference/files.md
      - The command line: reference/command-line.md
      - Scaling: scaling.md
      - Extending: extending.md
      - Functions and classes:
          - reference/api/index.md
          - reference/api/models.md
          - reference/api/solving.md
          - reference/api/criteria.md
          - reference/api/policies.md
          - reference/api/constraints.md
          - reference/api/files.md
          - reference/api/sensitivity.md
          - reference/api/robust.md
          - reference/api/discounting.md
          - reference/api/infinite.md
          - reference/api/plot.md
          - reference/api/problems.md
          - reference/api/extend.md
  - Why it is right:
      - The certificate: proofs/certificate.md
      - Average reward: proofs/average.md
      - Total reward and reachability: proofs/total.md
      - Finite horizon: proofs/horizon.md
      - Constraints: proofs/constraints.md
      - Robust models: proofs/robust.md
      - Infinite state spaces: proofs/infinite.md
      - Occupancy: proofs/occupancy.md
      - The error in a model's numbers: proofs/models.md
      - The five papers: proofs/papers.md
      - Methods and engines: methods.md
      - Architecture: architecture.md
      - Benchmarks: benchmarks.md
