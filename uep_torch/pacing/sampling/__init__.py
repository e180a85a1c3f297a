"""Having a late rank keep only a sample of its batch in the backward pass."""
