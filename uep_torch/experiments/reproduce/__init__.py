"""The paper's figures, each drawn beside the paper's own points."""

#: Each figure's module and function. `figures.make` imports them on use, so that --help stays quick.
FIGURES = {
    "decoding": ("theory", "decoding"),
    "loss-time": ("theory", "loss_against_time"),
    "loss-replies": ("theory", "loss_against_replies"),
    "bound": ("theory", "bound"),
    "sparsity": ("sparsity", "table"),
    "mnist": ("mnist", "curves"),
    "deadline": ("mnist", "against_deadline"),
    "cifar10": ("cifar10", "curves"),
}
