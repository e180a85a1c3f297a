"""Norms, ranking, and the products of terms.

Each part chooses by itself between the compiled helper and torch. None makes the host wait for a GPU.
"""
