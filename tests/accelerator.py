"""An accelerator emulated on the CPU: a second device, with the rules of CUDA or of MPS that the package must obey.

Its tensors report the device `DEVICE` and compute on the CPU. They do not mix with CPU tensors or convert to NumPy.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

aten = torch.ops.aten
DEVICE = torch.device("lazy", 0)  # a kind of device that every build of torch knows, and that nothing else here uses
CROSSING = (aten._to_copy, aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
WITH_INDICES = (aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default)
PRODUCTS = (aten.mm, aten.addmm, aten.bmm, aten.baddbmm, aten.matmul, aten.linear)
NOT_ON_MPS = (aten.cummin, aten.cummax, aten._cummin_helper, aten._cummax_helper)  # in the lowest torch that we support


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **layout)
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise RuntimeError("The emulated device is used outside its context.")

    def tolist(self):
        return self.held.tolist()

    def __format__(self, specification):
        return format(self.held, specification)

    def __repr__(self):
        return f"Remote({self.held})"

    def __reduce_ex__(self, protocol):  # as if it were always loaded with `map_location="cpu"`
        return self.held.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin


class Generator(torch.Generator):
    """A generator that remembers the device that it was made for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.made_for = torch.device(device)

    @property
    def device(self):
        return self.made_for


def is_remote(device):
    return device is not None and torch.device(device).type == DEVICE.type


def as_tf32(tensor):
    """Keep 10 of the 23 bits of a float32 mantissa."""
    if tensor.dtype != torch.float32:
        return tensor
    return (tensor.contiguous().view(torch.int32) & ~0x1FFF).view(torch.float32)


class Kernels(TorchDispatchMode):
    def __init__(self, float64, deterministic, budget):
        super().__init__()
        self.float64, self.deterministic, self.budget, self.launches = float64, deterministic, budget, Counter()
        self.shuffler = torch.Generator().manual_seed(0)

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = keywords or {}
        target = keywords.get("device")
        if Remote not in types and not is_remote(target):
            return operation(*arguments, **keywords)
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        self.launches[operation] += 1
        assert self.launches.total() <= self.budget, "Too many operations were launched on the device."
        self.check(operation, tensors, keywords)
        plain, named = tree_map_only(Remote, lambda remote: remote.held, (arguments, keywords))
        if operation.overloadpacket in PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            plain = tree_map_only(torch.Tensor, as_tf32, plain)
        if operation.overloadpacket in (aten.index_add, aten.index_add_):  # atomic additions land in any order
            sums, axis, index, values = plain
            order = torch.randperm(len(index), generator=self.shuffler)
            plain = sums, axis, index[order], values.index_select(axis, order)
        result = operation(*plain, **(named | {"device": torch.device("cpu")} if target else named))
        if operation.overloadpacket is aten.copy_:
            return arguments[0]
        if target is not None and not is_remote(target):
            return result
        result = tree_map(self.wrap, result)
        return return_and_correct_aliasing(operation, arguments, keywords, result)

    def check(self, operation, tensors, keywords):
        local = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
        if local and operation.overloadpacket not in CROSSING and "device" not in keywords:
            raise RuntimeError(f"{operation} expected all tensors to be on the same device.")
        if not self.float64 and operation.overloadpacket in NOT_ON_MPS:
            raise NotImplementedError(f"{operation} is not implemented for this device.")
        scans = operation.overloadpacket is aten.cumsum and tensors[0].is_floating_point()
        if self.deterministic and (scans or operation in WITH_INDICES):
            raise RuntimeError(f"{operation} does not have a deterministic implementation.")

    def wrap(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64 and not self.float64:
            raise TypeError("The device does not support float64.")
        return Remote(value)


class Constructors(TorchFunctionMode):
    """Tensors from Python's numbers are made below the dispatcher, so make them on the CPU and move them."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        generator = keywords.get("generator")
        if generator is not None and is_remote(generator.device) != is_remote(keywords.get("device")):
            raise RuntimeError(f"{function.__name__} expected a generator of its own device.")
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], Remote):
            like, values = arguments
            return torch.tensor(values, dtype=keywords.get("dtype", like.dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and is_remote(keywords.get("device")):
            return function(*arguments, **keywords | {"device": "cpu"}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(arguments[0], Remote):
            remote, index, *value = arguments
            index = index if isinstance(index, tuple) else (index,)
            index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in index)
            arguments = remote, index, *(torch.as_tensor(part, dtype=remote.dtype) for part in value)
        return function(*arguments, **keywords)


class _AnyGenerator(type(Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, torch._C.Generator)


class DeviceModule:
    """What `torch.cuda` is for CUDA. The device draws from the CPU's generator, which torch saves and seeds itself."""

    manual_seed = staticmethod(lambda seed: None)
    get_rng_state = staticmethod(lambda device: None)
    set_rng_state = staticmethod(lambda state, device: None)


class EmulatedAccelerator(Accelerator):
    """Like Lightning's own, it refuses to be set up on any other kind of device."""

    def setup_device(self, device):
        assert is_remote(device), f"Device should be {DEVICE}, got {device} instead."

    def teardown(self):
        pass

    parse_devices = staticmethod(lambda devices: 1)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "emulated")


def trainer_options():
    """Return the keywords with which a `Trainer` takes the emulated device, which has no inference mode."""
    return {"accelerator": EmulatedAccelerator(), "strategy": SingleDeviceStrategy(DEVICE), "inference_mode": False}


@contextmanager
def emulated(float64=True, deterministic=False, budget=10**5):
    """Make `DEVICE` usable, and yield the count of the operations that it runs, of which it allows `budget`."""
    kernels = Kernels(float64, deterministic, budget)
    swapping = torch.__future__.get_overwrite_module_params_on_conversion()
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # `.data =` cannot change a tensor's class
    try:
        with (
            mock.patch("torch.Generator", _AnyGenerator("Generator", (Generator,), {})),
            mock.patch("torch.is_autocast_enabled", lambda *_: False),
            mock.patch("torch_spopinf._devices.WITHOUT_FLOAT64", () if float64 else (DEVICE.type,)),
            mock.patch.object(torch, DEVICE.type, DeviceModule, create=True),
            torch.autograd.set_multithreading_enabled(False),
            Constructors(),
            kernels,
        ):
            yield kernels.launches
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(swapping)
