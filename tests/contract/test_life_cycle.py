"""Every registered class, built, loaded, copied and cast as trainers do it."""

import pytest
import torch

import torchheq
from tests.contract.modules import SUBJECTS
from torchheq.extend._contract import checks_of, life_cycle

CHECKS = checks_of(life_cycle)
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "RobustFrontEnd")) for name in SUBJECTS]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", NAMES)
def test_life_cycle(name, check):
    CHECKS[check](SUBJECTS[name])


@pytest.mark.slow
def test_hugging_face_restores_every_module_and_starts_those_that_its_checkpoint_lacks(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "toy"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config, parts):
            super().__init__(config)
            self.head, self.parts = torch.nn.Linear(2, 2), torch.nn.ModuleDict(parts())
            self.post_init()

    def each(method):
        return lambda: {name: getattr(subject, method)() for name, subject in SUBJECTS.items()}

    Model(Config(), each("trained")).save_pretrained(tmp_path / "whole")
    Model(Config(), dict).save_pretrained(tmp_path / "bare")
    given = each("trained")()
    torch.use_deterministic_algorithms(True)  # Unset memory then holds NaN.
    try:
        models = [
            Model.from_pretrained(tmp_path / "whole", each("new")),
            Model.from_pretrained(tmp_path / "whole", each("new"), dtype=torch.bfloat16),
            Model.from_pretrained(
                tmp_path / "bare", lambda: given
            ),  # As with torchheq.load in the constructor.
        ]
        lacking = Model.from_pretrained(tmp_path / "bare", each("new"))
    finally:
        torch.use_deterministic_algorithms(False)
    for name, subject in SUBJECTS.items():
        expected = subject.output(subject.trained())
        for index, model in enumerate(models):
            loaded, case = model.parts[name], f"{name} in model {index}"
            torch.testing.assert_close(
                loaded.state_dict(), subject.trained().state_dict(), rtol=0, atol=0, msg=case
            )
            # Loaded tensors lie in the mapped file, and their alignment decides how a matrix product is rounded.
            for tensor in *loaded.parameters(), *loaded.buffers():
                tensor.data = tensor.data.clone()
            torch.testing.assert_close(subject.output(loaded), expected, rtol=0, atol=0, msg=case)
        life_cycle._assert_new(subject, lacking.parts[name])


@pytest.mark.parametrize("name", ["LearnableHEQ", "MFCC", "FrontEnd"])
def test_torch_fx_is_told_the_way_out(name):
    class Tracer(torch.fx.Tracer):
        def is_leaf_module(self, module, name):
            return True

    model, values = torch.nn.Sequential(SUBJECTS[name].trained()), SUBJECTS[name].inputs()[0]
    with pytest.raises(TypeError, match="is_leaf_module"):
        torch.fx.symbolic_trace(model)
    torch.testing.assert_close(torch.fx.GraphModule(model, Tracer().trace(model))(values), model(values))


def test_a_partial_or_averaged_state_is_named():
    state, layer = SUBJECTS["SPLICE"].fitted().state_dict(), SUBJECTS["SPLICE"].new()
    layer.load_state_dict({key: value for key, value in state.items() if key != "gmm.means"}, strict=False)
    with pytest.raises(RuntimeError, match=r"lacks its gmm\.means"):
        SUBJECTS["SPLICE"].output(layer)
    layer.load_state_dict(state | {"fitted": torch.tensor(0.9)})
    with pytest.raises(RuntimeError, match="fit before the averaging"):
        SUBJECTS["SPLICE"].output(layer)


def test_a_layer_on_the_meta_device_is_not_fitted_or_saved(tmp_path):
    layer = torchheq.TableHEQ(2).to("meta")
    with pytest.raises(RuntimeError, match="to_empty"):
        layer.fit([torch.randn(9, 2)])
    with pytest.raises(ValueError, match="meta device"):
        torchheq.save(layer, tmp_path / "model")


@pytest.mark.parametrize("name", ["GaussianHEQ", "CMN", "CMVN"])
def test_a_number_of_features_that_is_not_needed_is_explained(name):
    for arguments, keywords in ((80,), {}), ((), {"num_features": 80}):
        with pytest.raises(TypeError, match=rf"any number of features.*Call {name}\(\)"):
            getattr(torchheq, name)(*arguments, **keywords)


@pytest.mark.parametrize("name", ["Rank", "SoftRank"])
def test_a_number_of_features_in_the_place_of_the_temperature_gets_a_warning(name):
    with pytest.warns(UserWarning, match="not a number of features"):
        getattr(torchheq, name)(80)


@pytest.mark.parametrize("kind", [torchheq.SubbandHEQ, torchheq.ClassHEQ, torchheq.AttributeHEQ])
def test_the_hooks_of_inner_references_run(kind):
    features = torch.randn(300, 4, generator=torch.Generator().manual_seed(0))
    layer, called = kind(4).fit([features]), set()
    inner = {part for name, part in layer.named_children() if name.endswith("_heq")}
    for part in inner:
        part.register_forward_pre_hook(lambda module, _: called.add(module))
    layer(features)
    assert inner and called == inner


def test_a_parametrized_layer_is_neither_fitted_nor_reset():
    layer = torch.nn.utils.parametrizations.weight_norm(
        torchheq.SigmoidHEQ(2, trainable=True), "coefficients"
    )
    with pytest.raises(RuntimeError, match="cannot be fitted, because its coefficients is"):
        layer.fit([torch.randn(90, 2)])
    with pytest.raises(RuntimeError, match="cannot be reset"):
        layer.reset_parameters()


@pytest.mark.slow
def test_an_average_that_was_made_before_the_fit_exports_after_eval():
    model, features = torch.nn.Sequential(torchheq.TableHEQ(2), torch.nn.Linear(2, 2)), torch.randn(2, 40, 2)
    average = torch.optim.swa_utils.AveragedModel(model)
    model[0].fit(list(features))
    average.update_parameters(model)
    with pytest.raises(RuntimeError, match=r"call \.eval\(\)"):
        torch.export.export(average.module, (features,), strict=False)
    program = torch.export.export(average.module.eval(), (features,), strict=False)
    torch.testing.assert_close(program.module()(features), model(features))
