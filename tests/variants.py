"""The ways to cut and encode a product."""

VARIANTS = [{"partition": "rxc"}, {"partition": "cxr"}, {"encoding": "factored"}]
