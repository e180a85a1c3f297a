"""What each worker is asked to compute, and what the replies determine."""
