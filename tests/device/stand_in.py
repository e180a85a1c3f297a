"""A stand-in for a GPU. Importing this module adds the device "sim" to the process, for good.

Its tensors live in host memory and hold real values, but follow CUDA's rules: they do not mix with CPU
tensors, their backward pass runs on a thread of the device, and only CUDA's operators exist. Every launch,
copy and wait of the host is logged. It is built on torch's Python backend for PrivateUse1.

It has no rounding of its own, no streams, no events, no collectives, and says nothing of time.
"""

import collections
import contextlib
import functools
import math

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME, CPU, aten = "sim", torch.device("cpu"), torch.ops.aten
#: Operators whose result the host must read, to know a value or a size.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "bincount",
    "repeat_interleave",
}
#: Operators that run no kernel, apart from views.
FREE = {"empty", "empty_strided", "resize_", "set_", "record_stream", "is_set_to", "_local_scalar_dense"}
#: Operators that take CPU indices for a tensor on the device.
INDEXING = {"index", "_index_put_impl_"}
MATMULS = {"mm", "addmm", "addmm_", "bmm"}
GATHERS, SCATTERS = {"index_select", "gather", "take"}, {"index_copy_", "_index_put_impl_"}
AUTOCAST = (aten.linear, aten.mm, aten.addmm, aten.bmm, aten.matmul, aten.conv2d, aten.linalg_vecdot)

_logs = []


class Log(list):
    """(kind, operator, dtypes of its results), where the kind is "launch", "upload", "download" or "wait".

    Attributes:
        moved: The bytes that launches other than matmuls read and wrote.
    """

    moved = 0

    @property
    def counts(self):
        return collections.Counter(kind for kind, _, _ in self)

    @property
    def launches(self):
        return [operator for kind, operator, _ in self if kind == "launch"]


@contextlib.contextmanager
def logged():
    """Yields the `Log` of what the device is asked to do inside the block."""
    _logs.append(log := Log())
    try:
        yield log
    finally:
        _logs.pop()


def on_device(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _tensors(values):
    return [each for each in tree_leaves(values) if isinstance(each, torch.Tensor)]


def _to_host(value):
    """An argument as the CPU's kernel takes it. A tensor becomes a CPU tensor over the same memory."""
    if isinstance(value, torch.device):
        return CPU
    if not on_device(value):
        return getattr(value, "host", value)  # a storage of the device knows its host's
    host = torch.empty(0, dtype=value.dtype, device=CPU)
    host.set_(value.untyped_storage().host, value.storage_offset(), value.shape, value.stride())
    return host.conj() if value.is_conj() else host


def _to_device(host, storages, into=None):
    """A tensor of the device over a CPU tensor's memory. It is a view if that is one of `storages`."""
    memory = host.untyped_storage()
    storage = next(
        (each for each in storages if each.host is memory and each.nbytes() == memory.nbytes()), None
    )
    if storage is None:
        storage = torch._C._construct_storage_from_data_pointer(
            memory.data_ptr(), torch.device(NAME, 0), memory.nbytes()
        )
        storage.host = memory
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if into is None else into
    as_on_cpu = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    with torch.no_grad():
        return aten.set_.source_Storage_storage_offset.redispatch(
            as_on_cpu, tensor, storage, host.storage_offset(), host.shape, host.stride()
        )


def _refuse_mixing(operator, args, tensors):
    """As on CUDA, a CPU tensor may only be a scalar that is read, or an index."""
    written = args[0] if operator._schema.is_mutable else None
    strangers = [each for each in tensors if not on_device(each) and (each.dim() or each is written)]
    if strangers and not (operator._opname in INDEXING and on_device(args[0])):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but found sim:0 and cpu ({operator})"
        )


def _costs(operator, args, tensors, touched):
    """The kinds that one call adds to a log. `touched` are the tensors that it made or changed."""
    name = operator._opname
    if name == "copy_" and on_device(args[0]) != on_device(args[1]):
        blocks = args[2:] != (True,) and args[0].numel()
        return ["upload" if on_device(args[0]) else "download"] + ["wait"] * bool(blocks)
    waits = name in WAITING or (name == "index" and any(each.dtype == torch.bool for each in tensors[1:]))
    launches = not (operator.is_view or name in FREE) and any(each.numel() for each in touched)
    return ["wait"] * waits + ["launch"] * launches


def _bytes_moved(name, tensors, touched):
    def size(x):  # an expanded dimension is read once
        return x.itemsize * math.prod(n for n, step in zip(x.shape, x.stride(), strict=True) if step)

    if name in MATMULS:
        return 0
    if name in GATHERS or name in SCATTERS:  # they touch only the part that is chosen
        return 2 * size(touched[0] if name in GATHERS else tensors[-1])
    overwrites = name in ("fill_", "zero_", "copy_")
    return sum(map(size, touched)) + sum(map(size, tensors[1:] if overwrites else tensors))


def _run(operator, *args, **kwargs):
    """Every kernel of the device: the CPU's kernel, on the same memory."""
    name, tensors = operator._opname, _tensors((args, kwargs))
    if name != "copy_":
        _refuse_mixing(operator, args, tensors)
    host_args, host_kwargs = tree_map(_to_host, (args, kwargs))
    # A number that stands for a tensor arrives as a number, so its overload has to be chosen again.
    pairs = zip(operator._schema.arguments, args, strict=False)
    has_number = any(
        str(formal.type) == "Tensor" and isinstance(given, int | float) for formal, given in pairs
    )
    result = (operator.overloadpacket if has_number else operator)(*host_args, **host_kwargs)
    touched = _tensors(host_args if result is None else result)
    for log in _logs:
        kinds = _costs(operator, args, tensors, touched)
        log += [(kind, name, {x.dtype for x in touched}) for kind in kinds]
        log.moved += _bytes_moved(name, tensors, touched) if "launch" in kinds else 0

    storages = [each.untyped_storage() for each in tensors if on_device(each)]
    leaves = zip(tree_leaves((host_args, host_kwargs)), tree_leaves((args, kwargs)), strict=True)
    given = {id(host): each for host, each in leaves if isinstance(each, torch.Tensor)}

    def back(host):
        if not isinstance(host, torch.Tensor):
            return host
        if (argument := given.get(id(host))) is None:
            return _to_device(host, storages)
        was_resized = on_device(argument) and (host.shape != argument.shape or name == "set_")
        return _to_device(host, storages, into=argument) if was_resized else argument

    return tree_map(back, result)


def _run_under_autocast(operator, *args, **kwargs):
    dtype, eligible = torch.get_autocast_dtype(NAME), (torch.float32, torch.float16, torch.bfloat16)
    with torch.autocast(NAME, enabled=False):
        return operator(*[x.to(dtype) if on_device(x) and x.dtype in eligible else x for x in args], **kwargs)


def _register_device():
    module = _DummyBackendModule()
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.get_rng_state = lambda device=0: torch.get_rng_state()
    module.set_rng_state = lambda state, device=0: None
    _setup_privateuseone_for_python_backend(NAME, module)

    def restore(storage, location):
        """For `torch.load`, whose own way needs an allocator."""
        if location.startswith(NAME):
            return torch.empty(0, dtype=torch.uint8).set_(storage).to(NAME).untyped_storage()
        return None

    torch.serialization.register_package(1, lambda storage: None, restore)


def _register_kernels():
    """Returns the libraries, whose kernels last as long as they do."""
    kernels, fallback = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for qualified in torch._C._dispatch_get_all_op_names():
        space, _, name = qualified.partition("::")
        on_cuda = torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CUDA")
        if space == "aten" and (on_cuda or name in ("copy_", "convolution")):
            packet, _, overload = name.partition(".")
            operator = getattr(getattr(aten, packet), overload or "default")
            kernels.impl(operator, functools.partial(_run, operator), "PrivateUse1")
    fallback.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for each in AUTOCAST:
        kernels.impl(
            each.default, functools.partial(_run_under_autocast, each.default), "AutocastPrivateUse1"
        )
    return kernels, fallback


def _pose_as_cuda():
    """Have code that asks `is_cuda` take CUDA's branch."""

    def pin_memory(x):  # as torch does it, so that an expanded tensor is refused
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype).copy_(x)

    torch.Tensor.is_cuda, torch.Tensor.pin_memory = property(on_device), pin_memory
    torch.cuda.is_initialized, torch.cuda.is_current_stream_capturing = lambda: True, lambda: False
    # For the benchmark. Nothing is queued here, and memory is not counted.
    torch.accelerator.synchronize = torch.accelerator.reset_peak_memory_stats = lambda device=None: None
    torch.accelerator.memory_allocated = lambda device=None: 0
    torch.accelerator.max_memory_allocated = lambda device=None: float("nan")


_register_device()
_libraries = _register_kernels()
_pose_as_cuda()
