site_name: torch_ca
nav:
  - Getting started: index.md
  - Choosing a solver: solvers.md
  - Running on a cluster: cluster.md
  - Optimizers: optimizers.md
  - AdaBatch: adabatch.md
  - Large data and GPUs: large-data.md
  - Files and limits: files.md
  - Reference: reference.md
  - Methods: methods.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
