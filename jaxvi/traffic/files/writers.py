"""Link flows as CSV or TNTP, written whole or not at all."""

import contextlib
import csv
import io
import os
import re
import shutil
import uuid
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from jaxvi.traffic.files.text import FilePath
from jaxvi.traffic.network import Network

# What a spreadsheet would run as a formula, or turn into a number, date or truth value.
_NOT_TEXT = re.compile(
    r"[\s=+\-@#$€£(.,]|\d|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a temporary file that takes the place of `path` once it is complete."""
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # a pipe or device must be written to, not replaced
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        yield partial
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8, with the byte-order mark that spreadsheets need if it is not plain ASCII."""
    with replacing(path) as partial:
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def format_csv(network: Network, columns: dict[str, np.ndarray]) -> str:
    """Return one row a link: its ends and the given values, to full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["from", "to", *columns])
    ends = ([_as_text(node) for node in ids.tolist()] for ids in (network.tail, network.head))
    writer.writerows(zip(*ends, *(values.tolist() for values in columns.values()), strict=True))
    return text.getvalue()


def require_integer_ids(network: Network) -> None:
    """Raise if TNTP cannot hold the ids of this network."""
    if network.tail.dtype == object or network.head.dtype == object:
        raise ValueError("TNTP needs node ids that are integers; write CSV instead")


def format_tntp(network: Network, flow: np.ndarray, cost: np.ndarray) -> str:
    """Return the layout of the collection's `*_flow.tntp` files."""
    require_integer_ids(network)
    columns = (values.tolist() for values in (network.tail, network.head, flow, cost))
    rows = [("From", "To", "Volume", "Cost"), *zip(*columns, strict=True)]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def _as_text(node: Hashable) -> str:
    """Put an apostrophe before an id that a spreadsheet would change or run."""
    text = str(node).replace("\r", "\n")
    unchanged = re.fullmatch(r"0|[1-9]\d{0,10}", text)  # longer ones are shown as 1.2E+11
    return "'" + text if _NOT_TEXT.match(text) and not unchanged else text
