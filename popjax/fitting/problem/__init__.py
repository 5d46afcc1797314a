"""Binds a model, a census and a method into a likelihood."""
