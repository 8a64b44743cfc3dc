"""Print every ratio, or those of the groups that are named."""

import importlib
import os
import platform
import sys

import jax

GROUPS = ["likelihood", "densities", "moments", "simulation", "reading", "inference", "bayes"]
GROUPS += ["pricing", "jumps", "hidden", "many", "commands", "scripts", "laplace", "subjects"]
GROUPS += ["kernel", "saving", "scenarios", "market", "splines"]
# Of accuracy, and slow: run only by name.
CHECKS = ["papers", "restarts", "calibration", "crosscheck", "volatility", "neuron", "risk"]
CHECKS += ["selection"]


def main() -> None:
    names = sys.argv[1:] or GROUPS
    if unknown := set(names) - set(GROUPS + CHECKS):
        sys.exit(f"Unknown groups {sorted(unknown)}. Choose from {GROUPS + CHECKS}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}")
    for name in names:
        for row in importlib.import_module(f"benchmarks.{name}").run():
            print(row, flush=True)


main()
