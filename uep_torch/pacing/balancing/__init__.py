"""`Pace.balance`: splitting each step's examples by the ranks' speeds, and weighting their gradients."""
