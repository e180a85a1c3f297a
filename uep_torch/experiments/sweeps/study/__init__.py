"""Which scheme trains soonest: simulated time to a test accuracy, with every scheme tuned alike.

A plan never depends on tensor values, so a run's clock is independent of what it learns. The time to an
accuracy is therefore its steps times the mean time of a step, and cells that train alike share their runs.
"""
