"""Environments: conditions that vary in time, for a model to hold as fields and call with `t`."""

from popjax.core.environment import Observed

__all__ = ["Observed"]
