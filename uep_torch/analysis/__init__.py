"""What a config will recover and lose, without running it, and the settings that lose least."""

from .loss import class_energies, decoding_probabilities, expected_loss, loss_bound
from .tuning import optimal_window_probs, shortest_deadline

__all__ = [
    "class_energies",
    "decoding_probabilities",
    "expected_loss",
    "loss_bound",
    "optimal_window_probs",
    "shortest_deadline",
]
