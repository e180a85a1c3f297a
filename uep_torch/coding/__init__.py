"""What each worker is asked, and what replies determine."""

from .block_code import BlockCode as Scheme  # the block codes' base, under the name of the first release

__all__ = ["Scheme"]
