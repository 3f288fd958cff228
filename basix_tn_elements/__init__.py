"""Nodal BDM and second-kind Nédélec elements for Basix, from tangential-normal frames.

The method is that of Chen, Chen, Huang and Wei, "Geometric Decomposition and Efficient
Implementation of High Order Face and Edge Elements".
"""

from basix_tn_elements import core
from basix_tn_elements.elements.comparison import Comparison, change_of_basis, compare
from basix_tn_elements.elements.creation import create_element, element
from basix_tn_elements.elements.definition import ElementDefinition, define
from basix_tn_elements.elements.registration import register, unregister

__version__ = "0.1.0"
