from popjax.analysis.bookkeeping import Bookkeeping, Cohorts, generations
from popjax.families.physiological.model import Physiological

__all__ = ["Bookkeeping", "Cohorts", "Physiological", "generations"]
