"""Norms, ranking, gathering, and products over chosen rows or indices.

Each function chooses by itself between the compiled helper and torch. None waits for an accelerator.
"""

from .moving import Span, gather, upload
from .products import Band, inner_product, ranked_slices_product, ranked_tiles_product
from .ranking import inner_order, ranked_inner_weights, tile_orders

__all__ = [
    "Band",
    "Span",
    "gather",
    "inner_order",
    "inner_product",
    "ranked_inner_weights",
    "ranked_slices_product",
    "ranked_tiles_product",
    "tile_orders",
    "upload",
]
