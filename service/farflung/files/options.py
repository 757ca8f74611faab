"""How to read a file. `--help` imports this, so it imports nothing heavy."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from farflung.messages.fields import Fields

DEFAULT_MODEL = "Xenova/all-MiniLM-L6-v2"


class RowOptions(Fields):
    """What applies to any table, also to one that Spark reads."""

    vector: str | None = Field(None, description="The vector's column, or one for each number: lat,lon or 'emb_*'.")
    where: list[str] = Field(
        [],
        description="Only the rows that meet this: region=eu,us or 'price<5', also with != <= > >=. Repeat for more.",
    )
    dim: int | None = Field(None, ge=1, le=2**28, description="The length that every vector must have.")
    bits: bool = Field(False, description="The vectors are bits: packed bytes, or text in 0 and 1, hex or base64.")
    dtype: Literal["float32", "float64", "float16", "bfloat16", "int8", "uint8"] | None = Field(
        None, description="What the numbers are, where a file holds only their bytes."
    )
    metric: str | None = Field(None, description="What will measure the vectors. Some files are read accordingly.")
    skip_bad_rows: bool = Field(False, description="Count the rows that cannot be used, and go on.")
    category_separator: str | None = Field(
        None, min_length=1, description="The separator between categories in one cell, or none."
    )


class ReadingOptions(RowOptions):
    text: str | None = Field(None, description="Instead of --vector: embed this column's text, or several: title,body.")
    smiles: str | None = Field(None, description="Instead of --vector: a column of SMILES, for Morgan fingerprints.")
    model: str = Field(DEFAULT_MODEL, description="For --text: an ONNX model on Hugging Face, or its folder.")
    embeddings: Path | None = Field(
        None, description="Keep the vectors of --text or --smiles in this file, for later runs."
    )
    standardize: bool = Field(False, description="Rescale each coordinate to mean 0 and deviation 1 over the file.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark, where 1,234 is ambiguous.")
    delimiter: str | None = Field(
        None, pattern=r'^([^"\r\n]|tab|\\t)$', description="The one character between a CSV file's cells, or tab."
    )
    quotes: Literal["double", "none"] | None = Field(None, description="Whether quotes enclose a CSV file's cells.")
    encoding: str | None = Field(None, description="A text file's encoding, such as cp1251, if it is not detected.")
    header_row: int | None = Field(None, ge=0, description="The row that names the columns, from 1; 0 if none does.")
    orient: Literal["rows", "columns"] | None = Field(None, description="What the keys of one JSON object stand for.")
    member: str | None = Field(None, description="The files to read in a zip archive: a name, or a pattern.")
    sheet: str | None = Field(None, description="A workbook's sheet; else the first that holds a table.")
