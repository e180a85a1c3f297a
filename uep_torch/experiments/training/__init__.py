"""One run: its inputs, its network, the loop, and the folder that it writes."""
