"""The method on one simplex of any dimension, with NumPy alone."""

from basix_tn_elements.core.decompositions import (
    curl_bubbles,
    decompose,
    div_bubbles,
    lagrange_bubbles,
)
from basix_tn_elements.core.indexing import extend, lattice, rank, subsimplices, unrank
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.moments import lagrange_moments, nedelec_moments
from basix_tn_elements.core.simplex import reference_simplex
from basix_tn_elements.core.tn_frames import frames
from basix_tn_elements.core.traces import curl_trace, div_trace

__all__ = [
    "LagrangeBasis",
    "curl_bubbles",
    "curl_trace",
    "decompose",
    "div_bubbles",
    "div_trace",
    "extend",
    "frames",
    "lagrange_bubbles",
    "lagrange_moments",
    "lattice",
    "nedelec_moments",
    "rank",
    "reference_simplex",
    "subsimplices",
    "unrank",
]
