"""Python values as Arrow columns."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from normalizers.schema import DECIMAL, TIME, Table
from normalizers.times import MICROSECOND

Integers = npt.NDArray[np.int64]


def assemble(table: Table, venue: str, columns: dict[str, pa.Array]) -> pa.Table:
    columns["venue"] = pa.DictionaryArray.from_arrays(np.zeros(len(columns["recv_ts"]), np.int32), [venue])
    return pa.Table.from_arrays([columns[name] for name in table.names], schema=table.schema)


def event_times(nanoseconds: Integers) -> dict[str, pa.Array]:
    micros = nanoseconds // MICROSECOND
    return {"ts": pa.array(micros, TIME), "ts_sub_ns": pa.array((nanoseconds - micros * MICROSECOND).astype(np.int16))}


def times(nanoseconds: Integers | Sequence[int | None]) -> pa.Array:
    return pa.array(nanoseconds, pa.timestamp("ns", "UTC")).cast(TIME, safe=False)


def decimals(amounts: Sequence[Any]) -> pa.Array:
    """An amount is already the integer inside a decimal(38,12), so this only lays out its bytes."""
    try:
        return unsigned_decimals(amounts)
    except (TypeError, OverflowError):  # some are NULL or negative
        data = b"".join([(amount or 0).to_bytes(16, "little", signed=True) for amount in amounts])
        return _from_bytes(data, pa.array([amount is not None for amount in amounts]).buffers()[1])


def unsigned_decimals(amounts: Iterable[int]) -> pa.Array:
    return _from_bytes(b"".join(map(int.to_bytes, amounts, repeat(16), repeat("little"))))  # type: ignore[arg-type]


def products(amounts: npt.NDArray[np.uint64], units: npt.NDArray[np.uint64]) -> pa.Array:
    """Each amount times its unit, of at most 2**40, in 128 bits. Arrow's own decimal kernels are far slower."""
    halves = np.empty((len(amounts), 2), np.uint64)
    np.multiply(amounts, units, out=halves[:, 0])
    # The high half, by long multiplication in digits of 21, 21 and 22 bits, none of whose products overflows.
    digit = 2**21 - 1
    carry = ((amounts & digit) * units) >> 21
    carry = (((amounts >> 21) & digit) * units + carry) >> 21
    halves[:, 1] = ((amounts >> 42) * units + carry) >> 22
    return _from_bytes(halves.tobytes())


def _from_bytes(data: bytes, validity: pa.Buffer | None = None) -> pa.Array:
    return pa.Array.from_buffers(DECIMAL, len(data) // 16, [validity, pa.py_buffer(data)])
