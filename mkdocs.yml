site_name: torch_ca
hooks:
  - docs/reference.py
exclude_docs: |
  reference.py
  __pycache__/
theme:
  name: readthedocs
extra_css:
  - tables.css
nav:
  - Getting started: index.md
  - Walk-throughs:
      - From a CSV file to predictions: walkthrough-table.md
      - From one process to a cluster: walkthrough-cluster.md
      - From Parquet parts to a model in service: walkthrough-parts.md
      - From a rate schedule to a batch schedule: walkthrough-batch.md
      - From a grid search to a gradient: walkthrough-solve.md
  - Guide:
      - Models: models.md
      - Standard errors: standard-errors.md
      - Kernel models: kernels.md
      - Sweeps and many outputs: many-outputs.md
      - Choosing a solver: solvers.md
      - Running on a cluster: cluster.md
      - Fits with gradients: solve.md
      - Optimizers: optimizers.md
      - AdaBatch: adabatch.md
      - CIFAR and ImageNet recipes: cnn-recipes.md
      - Data larger than memory: large-data.md
      - GPUs: gpu.md
      - Files and limits: files.md
  - Look-up:
      - Reference: reference.md
      - Methods: methods.md
      - Architecture: architecture.md
  - Benchmarks:
      - Method: benchmarks.md
      - One machine: benchmarks-machine.md
      - More hosts: benchmarks-hosts.md
      - Kernel models: benchmarks-kernels.md
      - Fits inside a network: benchmarks-layers.md
      - A growing batch: benchmarks-adabatch.md
      - The papers' methods: benchmarks-papers.md
