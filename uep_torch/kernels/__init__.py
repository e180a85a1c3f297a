"""Norms, ranking, gathering, and products over chosen rows or indices.

Each function chooses by itself between the compiled helper and torch. None synchronises with a GPU.
"""

from .moving import Interval, gather, move, upload
from .precision import full_precision, without_autocast
from .products import Band, inner_product, ranked_slices_product, ranked_tiles_product, row_product
from .ranking import Ranked, inner_order, norms, ranked_inner_weights, ranked_rows, tile_orders

__all__ = [
    "Band",
    "Interval",
    "Ranked",
    "full_precision",
    "gather",
    "inner_order",
    "inner_product",
    "move",
    "norms",
    "ranked_inner_weights",
    "ranked_rows",
    "ranked_slices_product",
    "ranked_tiles_product",
    "row_product",
    "tile_orders",
    "upload",
    "without_autocast",
]
