"""How many blocks `matdot` bears in each precision: `python benchmarks/matdot.py`."""

import torch

import uep_torch as uep
from uep_torch.experiments import report

PRODUCTS = 1000


def at_threshold(blocks: int, dtype: torch.dtype) -> str:
    """How often 2K − 1 random replies of 2K + 5 are enough, and the largest error of what they give."""
    config = uep.UEPConfig(
        scheme="matdot", partition="cxr", class_sizes=(blocks,), quorum=2 * blocks - 1, backend="coded"
    )
    a, b = torch.randn(32, 1024, dtype=dtype), torch.randn(1024, 32, dtype=dtype)
    with uep.observe(error=True) as products:
        for _ in range(PRODUCTS):
            uep.matmul(a, b, config)
    errors = [product.error or 0.0 for product in products if product.recovered]
    return f"{len(errors) / PRODUCTS:.1%}; {max(errors, default=0):.0e}"


if __name__ == "__main__":
    torch.manual_seed(0)
    dtypes, counts = {"float32": torch.float32, "float64": torch.float64}, (3, 5, 9, 16, 32, 64)
    rows = [
        {"K": name, **{str(blocks): at_threshold(blocks, dtype) for blocks in counts}}
        for name, dtype in dtypes.items()
    ]
    print(report.table(rows))
