from contextlib import nullcontext

import pytest
import torch

import torchheq
from tests.deployment.cases import COMPILES, assert_matches, build, inputs
from tests.integrations.snippets import run
from torchheq.functional import portable_path

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _new_compiler():
    torch.compiler.reset()


def results(function, layer, features, lengths):
    """The output, and the gradients of the input and the parameters."""
    features = features.clone().requires_grad_()
    output = function(features, lengths)
    output = output[0] if isinstance(output, tuple) else output
    incoming = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
    return output, *torch.autograd.grad(output, [features, *layer.parameters()], incoming)


def assert_one_graph_matches_eager(name, layer, compiled):
    for index, batch in enumerate(inputs(name, single=False)):
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            actual = results(compiled, layer, *batch)
        expected = results(layer, layer, *batch)
        assert_matches(actual[:2], expected[:2])
        assert_matches(
            actual[2:], expected[2:], 2e-4
        )  # Each is a float32 sum over all frames, of either sign.


@pytest.mark.parametrize("name", COMPILES)
def test_one_graph_serves_all_sizes(name):
    layer = build(name)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    if COMPILES[name]:
        assert_one_graph_matches_eager(name, layer, compiled)
        return
    compiled(torch.randn(3, 20, requires_grad=True))
    with torch.compiler.set_stance("fail_on_recompile"), pytest.raises(RuntimeError, match="recompile"):
        compiled(torch.randn(3, 9000, requires_grad=True))


class WeightedRank(torchheq.Rank):
    def forward(self, features, lengths):
        return super().forward(features, lengths, weights=features[..., -1].nan_to_num(0).sigmoid())


# The paths differ only within the ranks: soft with a trained temperature, exact with weights, and windowed.
@pytest.mark.parametrize("name", ["LearnableHEQ", "WeightedRank", "GaussianHEQ-window"])
def test_the_path_of_other_devices(name):
    layer = WeightedRank() if name == "WeightedRank" else build(name)
    backend = "aot_eager" if name == "LearnableHEQ" else "eager"
    with portable_path():
        compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
        assert_one_graph_matches_eager(name, layer, compiled)


def test_inductor_trains_the_learnable_layer():
    layer, (features, lengths) = build("LearnableHEQ"), inputs("LearnableHEQ")[0]
    names = {"layer": layer, "features": features.requires_grad_(), "lengths": lengths}
    compiled = run("deployment.md", "torch.compile", torch=torch, **names)["compiled"]
    assert_one_graph_matches_eager("LearnableHEQ", layer, compiled)


@pytest.mark.parametrize("path", [nullcontext, portable_path])
def test_inductor_infers(path):
    layer = build("GaussianHEQ")
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    with path(), torch.no_grad():
        for batch in inputs("GaussianHEQ", single=False):
            assert_matches(compiled(*batch), layer(*batch))
