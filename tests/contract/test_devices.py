"""What can be known of a layer on a GPU without having one."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.contract.cases import LENGTHS, WIDTH, batch

WAITS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "unique",
    "bincount",
    "equal",
)


class StaysOnDevice(TorchDispatchMode):
    """Fails on an operator that waits for the device, or that makes an array somewhere else."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert not any(name in str(operator) for name in WAITS), f"{operator} waits for the device"
        result = operator(*args, **(kwargs or {}))
        for tensor in tree_leaves([args, result]):
            if isinstance(tensor, torch.Tensor) and tensor.ndim:
                assert tensor.is_meta, f"{operator} handles a tensor on {tensor.device}"
        return result


def test_forward_and_backward_stay_on_the_device(layer):
    layer, features, lengths = layer.to("meta"), batch().to("meta").requires_grad_(), LENGTHS.to("meta")
    with StaysOnDevice():
        output = layer(features, lengths)
        output.sum().backward()
    assert output.shape == (4, 70, layer._output_size(WIDTH)) and features.grad.is_meta


def test_lengths_and_state_may_stay_on_the_cpu(layer):
    assert layer(batch().to("meta"), LENGTHS).is_meta


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build of torch")
def test_fake_cuda_tensors(layer):
    with FakeTensorMode(), torch.no_grad():
        for module in layer.modules():
            for state in module._parameters, module._buffers:
                state.update(
                    {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in state.items()}
                )
        features = torch.empty(4, 70, WIDTH, device="cuda", dtype=torch.float16)
        output = layer(features, torch.empty(4, dtype=torch.long, device="cuda"))
    assert output.device == features.device and output.dtype == torch.float16


def test_the_check_itself_catches_a_stray_tensor_and_a_wait():
    features = batch().to("meta")
    with pytest.raises(AssertionError, match="handles a tensor on cpu"), StaysOnDevice():
        torch.arange(70).to(features)
    with pytest.raises(AssertionError, match="waits"), StaysOnDevice():
        features.sum().item()
