"""The schemes. A new one is a file here and a line below."""

from ...registry import SCHEMES
from .copies import Repetition, Uncoded
from .ew import ExpandingWindows
from .exact import Exact
from .mds import MDS
from .now import NonOverlappingWindows
from .weighted import Weighted

SCHEMES["exact"] = Exact
SCHEMES["uncoded"] = Uncoded
SCHEMES["repetition"] = Repetition
SCHEMES["mds"] = MDS
SCHEMES["now"] = NonOverlappingWindows
SCHEMES["ew"] = ExpandingWindows
SCHEMES["weighted"] = Weighted
