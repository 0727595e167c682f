"""One file or folder for each estimator in `remlbench list`, and nothing else."""
