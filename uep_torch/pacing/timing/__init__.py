"""Timing a rank's steps, and exchanging the times between ranks. It imports no remedy."""
