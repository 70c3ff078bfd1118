"""What a subclass or a hook changes must reach the output, whatever shortcut the parent takes."""

import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests.contract import cases
from tests.contract.cases import LENGTHS, WIDTH, batch
from torchheq import extend
from torchheq.extend._contract.subject import ROUNDING
from torchheq.layers.weighted import check_chain

REFERENCES = ["GaussianHEQ", "TableHEQ", "PolynomialHEQ", "SigmoidHEQ"]


def build(cls, **options):
    return cls(**options) if issubclass(cls, torchheq.GaussianHEQ) else cls(WIDTH, **options)


def causal():
    return torchheq.WindowRank(9, center=False)


def doubled(parent, method):
    """A subclass that takes twice the result of a method from a mixin, and has a level above it that adds nothing."""

    def twice(self, *arguments):
        return 2 * getattr(parent, method)(self, *arguments)

    return type("Child", (type("Doubled", (type("Mixin", (), {method: twice}), parent), {}),), {})


@pytest.mark.parametrize("cdf", [torchheq.Rank, torchheq.SoftRank, causal])
@pytest.mark.parametrize("name", REFERENCES)
def test_a_curve_replaces_the_parents_formula(name, cdf):
    parent = getattr(torchheq, name)
    plain, layer = (cases.fit(build(cls, cdf=cdf())) for cls in (parent, doubled(parent, "_curve")))
    expected = 2 * plain(batch(), LENGTHS)
    assert_close(layer(batch(), LENGTHS), expected, **ROUNDING)
    if cdf is causal:
        assert_close(layer.stream(batch(), lengths=LENGTHS)[0], expected, **ROUNDING)


@pytest.mark.parametrize("name", ["PolynomialHEQ", "SigmoidHEQ", "AttributeHEQ"])
def test_a_basis_replaces_the_parents_formula(name):
    parent = getattr(torchheq, name)
    plain = cases.fit(torchheq.MLAdaptedHEQ(parent(WIDTH), 4))
    layer = torchheq.MLAdaptedHEQ(doubled(parent, "_basis")(WIDTH), 4)
    layer.load_state_dict(plain.state_dict() | {"base.coefficients": plain.base.coefficients / 2})
    assert_close(layer.base(batch(), LENGTHS), plain.base(batch(), LENGTHS), **ROUNDING)
    # The ridge, which depends on the scale of the basis, is negligible in a long utterance.
    features = torch.cat(list(batch(1)[1:]) + list(batch(5)[1:]))
    assert_close(layer(features), plain(features), atol=0.05, rtol=0)


@pytest.mark.parametrize(("name", "method"), [("GaussianHEQ", "curve"), ("SigmoidHEQ", "basis")])
def test_a_public_hook_on_a_class_that_lacks_it_gets_a_warning(name, method):
    with pytest.warns(UserWarning, match=rf"Mine\.{method} will not change.*torchheq\.extend"):
        type("Mine", (getattr(torchheq, name),), {method: lambda self, values: values})


def test_a_public_curve_counts_in_front_of_a_package_class():
    class Uniform(extend.ReferenceHEQ, torchheq.GaussianHEQ):
        def __init__(self):
            torchheq.GaussianHEQ.__init__(self)

        def curve(self, probabilities):
            return probabilities

    assert_close(Uniform()(batch(), LENGTHS), torchheq.Rank()(batch(), LENGTHS))


class Squared(extend.CDF):
    def transform(self, features, lengths, weights):
        return torchheq.Rank()(features, lengths, weights).square()


class SquaredInForward(torchheq.Rank):
    def forward(self, *arguments):
        return super().forward(*arguments).square()


def squared_in_a_hook():
    cdf = torchheq.Rank()
    cdf.register_forward_hook(lambda module, inputs, output: output.square())
    return cdf


def squared_on_the_instance():
    cdf = torchheq.Rank()
    cdf.forward = lambda *arguments: torchheq.Rank()(*arguments).square()
    return cdf


@pytest.mark.parametrize("cdf", [SquaredInForward, squared_in_a_hook, squared_on_the_instance])
@pytest.mark.parametrize("name", [*REFERENCES, "AttributeHEQ", "SpatioTemporalHEQ", "SubbandHEQ"])
def test_a_cdf_is_what_a_call_of_it_gives(name, cdf):
    layer, expected = (cases.fit(build(getattr(torchheq, name), cdf=make())) for make in (cdf, Squared))
    assert_close(layer(batch(), LENGTHS), expected(batch(), LENGTHS), **ROUNDING)
    with pytest.raises(RuntimeError, match="cannot compile"):
        torch.jit.script(layer)


@pytest.mark.parametrize("method", ["forward", "_transform"])
def test_adaptation_starts_from_what_a_call_of_its_base_gives(method):
    layer = cases.fit(torchheq.MLAdaptedHEQ(doubled(torchheq.SigmoidHEQ, method)(WIDTH), 4, alpha=1e7))
    assert_close(layer(batch(), LENGTHS), layer.base(batch(), LENGTHS), **ROUNDING)


@pytest.mark.parametrize(
    "make",
    [
        lambda: doubled(torchheq.GaussianHEQ, "_transform")(cdf=causal()),
        lambda: doubled(torchheq.LearnableHEQ, "_transform")(WIDTH, window=9),
        lambda: doubled(torchheq.CMVN, "_transform")(window=9),
        lambda: doubled(torchheq.Deltas, "_transform")(),
        lambda: doubled(torchheq.SubbandHEQ, "_transform")(WIDTH, cdf=causal()),
        lambda: torchheq.GaussianHEQ(cdf=doubled(torchheq.WindowRank, "_transform")(9, center=False)),
        lambda: torchheq.GaussianHEQ(cdf=doubled(torchheq.WindowRank, "forward")(9, center=False)),
    ],
)
def test_a_stream_that_would_leave_a_change_out_raises(make):
    layer = cases.fit(make())
    with pytest.raises(RuntimeError, match=r"cannot stream, because .* would leave out"):
        layer.stream(batch())
    assert layer.delay_frames is None


def test_other_routes_that_would_leave_a_change_out_raise():
    with pytest.raises(ValueError, match="takes no window"):
        doubled(torchheq.LearnableHEQ, "_levels")(WIDTH, window=9)
    for parent in torchheq.CMVN, torchheq.GaussianHEQ:
        for method in "forward", "_transform":
            with pytest.raises(ValueError, match="cannot weigh"):
                check_chain([doubled(parent, method)()])
