import importlib
import os
import platform
import sys
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks import targets

NAMES = ["quality", "sweep", "dispersion", "orders", "changes", "healing", "outliers", "groups"]
NAMES += ["mdplib", "paper", "sparse", "location", "medoids", "training", "tables"]
NAMES += [
    "speed",
    "rerank",
    "reading",
    "rivals",
    "large",
    "duplicates",
    "million",
    "paths",
    "scale",
    "service",
    "formats",
]
NAMES += ["resources", "operating", "spark", "dataframe", "soak", "months", "rolling"]


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def blas():
    """Its kernels set the speed of the baseline, and OPENBLAS_CORETYPE can hold them below the processor's best."""
    importlib.import_module("numpy")  # only loaded libraries are listed
    found = {f"{pool['internal_api']} {pool.get('architecture', '')}".strip() for pool in threadpool_info()}
    return ", ".join(sorted(found))


if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()}. They are: {', '.join(NAMES)}.")
print(f"{processor()}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}")
print(f"One BLAS thread: {blas()}")
for name in sys.argv[1:] or NAMES:
    benchmark = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}\n\n{benchmark.__doc__}\n", flush=True)
    benchmark.run()
if targets.figures:
    print("\n## Targets")
    targets.print_table()
