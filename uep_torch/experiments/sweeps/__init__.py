"""Many runs: comparisons, their tuning, and the processes that run them."""
