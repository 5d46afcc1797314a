"""A fit as CSV tables that are safe to open in a spreadsheet."""

import csv
from pathlib import Path

import pandas as pd
import xarray as xr

from popjax.core.text import as_cell_text
from popjax.fitting.estimate import Estimate


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Text is quoted, so that a reader that splits at semicolons finds no formula inside it."""
    table = table.map(lambda cell: as_cell_text(cell) if isinstance(cell, str) else cell)
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


def write_tables(
    estimate: Estimate, intervals: xr.Dataset, predictions: xr.Dataset, folder: Path
) -> None:
    """Write estimates.csv and predictions.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    estimates = pd.DataFrame(
        {"estimate": estimate.x, "standard_error": estimate.standard_errors}, estimate.names
    )
    estimates = estimates.join(intervals[["lower", "upper"]].to_dataframe())
    write_table(estimates.rename_axis("parameter").reset_index(), folder / "estimates.csv")
    names = [n for n in ("observed", "predicted", "residual", "filtered") if n in predictions]
    rows = predictions[names].to_dataframe().reset_index()
    write_table(
        rows.dropna(subset=["observed", "predicted"], how="all"), folder / "predictions.csv"
    )
