"""Henson's (1999) hand-derived Hopf condition for c_el = 0, as functions of the frequency."""

import jax.numpy as jnp

import popjax as pj


class AtFrequency(pj.models.ContinuousLPA):
    phi: float = pj.param(0.1, low=0, exclusive=True, description="frequency of the critical mode")


def hopf_condition(model):
    """Both sides of inequality 32, and where it holds the adults A0 of eq. 31, up to 2,000."""
    phi, eggs = model.phi, model.c_ea * model.a_L
    left = phi * jnp.cos(phi * model.a_A)
    right = -model.c_pa / eggs * jnp.sin(phi * (model.a_A - model.a_P))
    adults = phi * (jnp.cos(phi * model.a_A) - 1) / (eggs * (left - right))
    return {
        "left": left,
        "right": right,
        "A0": jnp.where((left < right) & (adults < 2000), adults, jnp.nan),
        "status": jnp.int8(0),
    }
