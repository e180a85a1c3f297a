"""The inputs and networks behind the releases' stored results. They use no random numbers."""

import torch


def matrix(rows, columns):
    return torch.arange(rows * columns, dtype=torch.float64).square().sin().view(rows, columns)


def filled(model):
    with torch.no_grad():
        for parameter in model.double().parameters():
            parameter.copy_(matrix(1, parameter.numel()).view_as(parameter) / 3)
    return model


def image_loss(model):
    return model(matrix(20, 9).view(20, 1, 3, 3)).sin().sum()


def row_losses(model):
    return model(matrix(36, 9)).sin().square().sum(1)


def facts(products, names="kind replies needed sampled recovered time error"):
    values = ([getattr(product, name) for name in names.split()] for product in products)
    return [[list(each) if isinstance(each, tuple) else each for each in row] for row in values]
