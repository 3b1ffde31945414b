"""Parquet files, measured before pandas reads them."""

import io
from typing import Any

import numpy as np
import pyarrow.parquet

from jaxmdp.errors import ModelError
from jaxmdp.io.csv.frames import frame_columns
from jaxmdp.io.csv.headings import Columns, Wanted
from jaxmdp.io.source import Source

MAGIC = b"PAR1"


def parquet_columns(source: Source, wanted: Wanted) -> Columns:
    """The columns of a Parquet file."""
    try:
        frame = _read(source)
    except ModelError:
        raise
    except Exception as error:  # Arrow and pandas raise many kinds.
        raise source.unreadable("damaged or truncated Parquet file", error) from None
    return frame_columns(frame, wanted, str(source.path), "Parquet")


def _read(source: Source) -> Any:
    import pandas as pd

    facts = pyarrow.parquet.read_metadata(io.BytesIO(source.data))
    groups = map(facts.row_group, range(facts.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(facts.num_columns)]
    source.check_expansion(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
    # A text that is stored once may stand in every row, so it is counted before it is copied.
    texts = list({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
    frame = pd.read_parquet(
        io.BytesIO(source.data), "pyarrow", read_dictionary=texts, page_checksum_verification=True
    )
    counts = [part.value_counts() for _, part in frame.items() if part.dtype == "category"]
    sizes = (np.dot([len(str(text)) for text in count.index], count) for count in counts)
    source.check_expansion(int(sum(sizes)))
    return frame
