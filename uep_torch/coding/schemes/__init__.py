"""The built-in schemes. `registry.py` names them."""
