"""Spark expressions for a frame's columns."""

import json
import re
from collections.abc import Iterable
from itertools import accumulate

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.types import DoubleType, FloatType, IntegralType, StructField

from farflung.core.data.points import Id

_ROWS_PER_PARTITION = 2**33  # what monotonically_increasing_id leaves room for
_WHOLE_NUMBER = re.compile("0|-?[1-9][0-9]{0,18}")


def named(name: str) -> Column:
    """The column of exactly this name, even if it has dots."""
    return sql.col(_quoted(name))


def positions(frame: DataFrame) -> Column:
    """Each row's position from 0. It costs a pass that counts the rows of each partition."""
    counted = frame.select(sql.spark_partition_id().alias("partition")).groupBy("partition").count().collect()
    sizes = {row["partition"]: row["count"] for row in counted}
    firsts = list(accumulate((sizes.get(partition, 0) for partition in range(max(sizes, default=0))), initial=0))
    first = sql.from_json(sql.lit(json.dumps(firsts)), "array<long>")[sql.spark_partition_id()]
    return first + sql.monotonically_increasing_id() % _ROWS_PER_PARTITION


def has_id_in(field: StructField, ids: Iterable[Id]) -> Column:
    """Whether a row's id is one of these. Parquet's statistics can answer it."""
    column, literals = _comparable(field, ids)
    return sql.expr(f"{column} IN ({literals})") if literals else sql.lit(False)


def rank_in(field: StructField, ids: Iterable[Id]) -> Column:
    column, literals = _comparable(field, ids)
    return sql.expr(f"array_position(array({literals}), {column})") if literals else named(field.name)


def _comparable(field: StructField, ids: Iterable[Id]) -> tuple[str, str]:
    """As SQL, since `isin` makes calls to Java for each of thousands of ids. Text is in hex, so it stays text."""
    keys = map(str, ids)
    if isinstance(field.dataType, IntegralType | FloatType | DoubleType):
        return _quoted(field.name), ", ".join(filter(_WHOLE_NUMBER.fullmatch, keys))
    literals = (f"string(X'{key.encode(errors='replace').hex()}')" for key in keys)
    return f"string({_quoted(field.name)})", ", ".join(literals)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
