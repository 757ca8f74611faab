"""Parquet files as a DataFrame."""

import re
from functools import partial

import pyarrow as pa
import pyarrow.dataset as ds
from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import ArrayType, BinaryType, StructField, StructType

from farflung.core.errors import InputError
from farflung.files.formats.columnar import check_is_no_table
from farflung.spark.reader import FLOAT16


def read_parquet(spark: SparkSession, path: str) -> DataFrame:
    check_is_no_table(path, partial(_has, spark))
    try:
        frame = spark.read.parquet(path)
        frame.schema  # noqa: B018 (Spark Connect opens the files only now)
        return frame
    except AnalysisException as error:
        if "FLOAT16" not in error.getMessage():
            raise InputError(f"Cannot read {path}: {error.getMessage().splitlines()[0]}") from error
    except (Py4JJavaError, PySparkException) as error:
        if "CANNOT_READ_FILE_FOOTER" not in (message := str(error)):
            raise
        file = found[0] if (found := re.search(r"(?<=reading file )\S+(?=\. )", message)) else path
        raise InputError(f"{file} is not a sound Parquet file. Other formats need `farflung select`.") from error
    # Embeddings are often saved as float16. Spark has no such type, but reads the bytes if it is told to.
    try:
        return spark.read.schema(StructType(list(map(_field, ds.dataset(path).schema)))).parquet(path)
    except (OSError, pa.ArrowException, TypeError) as error:
        raise InputError(f"{path} holds float16, which Spark cannot read. Save the numbers as float32.") from error


def _field(field: pa.Field) -> StructField:
    if getattr(field.type, "value_type", None) == pa.float16():
        return StructField(field.name, ArrayType(BinaryType()), metadata={FLOAT16: True})
    return StructField(field.name, from_arrow_type(field.type))


def _has(spark: SparkSession, folder: str, pattern: str) -> bool:
    """Asked of Spark, which alone may have the means to reach the folder."""
    try:
        spark.read.format("binaryFile").load(f"{folder}/{pattern}").schema  # noqa: B018 (Spark Connect looks only now)
    except (AnalysisException, Py4JJavaError, PySparkException):
        return False
    return True
