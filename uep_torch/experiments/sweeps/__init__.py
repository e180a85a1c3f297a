"""Many runs: comparisons, the study, and the processes that share them out."""
