"""A fit as CSV tables that are safe to open in a spreadsheet."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from popjax.fitting.result import Fit


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if not isinstance(cell, str):
        return cell
    formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Text is quoted, so that a reader that splits at semicolons finds no formula inside it."""
    table.map(_as_text).to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


def write_tables(fit: "Fit", intervals: xr.Dataset, folder: Path) -> None:
    """Write estimates.csv and, if the method makes them, predictions.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    estimates = pd.DataFrame({"estimate": fit.estimates, "standard_error": fit.standard_errors})
    estimates = estimates.join(intervals[["lower", "upper"]].to_dataframe())
    write_table(estimates.rename_axis("parameter").reset_index(), folder / "estimates.csv")
    if fit.method != "particle":
        rows = fit.predict()[["observed", "predicted", "residual"]].to_dataframe().reset_index()
        write_table(rows.dropna(subset=["observed", "predicted"], how="all"), folder / "predictions.csv")
