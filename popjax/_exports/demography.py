from popjax.analysis.migration import migration_balance
from popjax.measures.demography import Demography

__all__ = ["Demography", "migration_balance"]
