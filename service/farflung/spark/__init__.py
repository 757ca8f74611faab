"""The paper's MapReduce construction, on Apache Spark."""

from importlib.util import find_spec

if not find_spec("pyspark"):
    raise ModuleNotFoundError(
        "This needs Apache Spark. Run `pip install '.[spark]'` in farflung's folder.", name="pyspark"
    )

from farflung.spark.library import GroupedSelection, Selection, select

__all__ = ["GroupedSelection", "Selection", "select"]
