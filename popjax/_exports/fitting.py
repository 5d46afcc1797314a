from popjax.fitting.compare import compare_fits
from popjax.fitting.driver import fit
from popjax.fitting.result import Fit
from popjax.fitting.saved import load_fit

__all__ = ["Fit", "compare_fits", "fit", "load_fit"]
