"""Helpers that the features share. Nothing here is public."""
