"""Run benchmarks by name, or all of them: python -m benchmarks [NAME ...]"""

import sys
import warnings

from benchmarks import (
    analysis,
    assign,
    connections,
    coverage,
    design,
    everyday,
    layouts,
    measures,
    pipeline,
    proofs,
    stopping,
    trials,
    variance,
)

MODULES = (
    everyday,
    design,
    proofs,
    layouts,
    analysis,
    assign,
    variance,
    trials,
    coverage,
    measures,
    stopping,
    pipeline,
    connections,
)
BENCHMARKS = {function.__name__: function for module in MODULES for function in module.BENCHMARKS}

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"Unknown: {', '.join(unknown)}. The benchmarks are {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
