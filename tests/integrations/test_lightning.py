import copy
import itertools
import random

import pytest
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, callbacks
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner import Tuner
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset

import torchheq
from tests.integrations.snippets import run
from torchheq import extend
from torchheq.integrations.lightning import FitLayer

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|smaller than the logging|no `val_dataloader`|eval mode)"
)


def corpus():
    """Each utterance is louder than the last, so a share has other statistics than the whole."""
    generator = torch.Generator().manual_seed(0)
    return [index + (1 + index) * torch.randn(40 + index, 3, generator=generator) for index in range(12)]


def collate(items):
    return pad_sequence(items, True, -99.0), torch.tensor([len(item) for item in items]), "more"


def loader(**options):
    return DataLoader(corpus(), **{"batch_size": 2, "shuffle": True, "collate_fn": collate, **options})


def state(layer):
    return {name: value.clone() for name, value in layer.state_dict().items()}


class Model(LightningModule):
    def __init__(self, trainable=False, folder=None):
        super().__init__()
        self.front = torchheq.Sequential(
            torchheq.SigmoidHEQ(3, trainable=trainable), torchheq.LearnableHEQ(3)
        )
        self.head, self.folder, self.seen = torch.nn.Linear(3, 1), folder, []
        self.lr, self.batch_size, self.validated = 0.01, 2, []

    def training_step(self, batch):
        features, lengths = (batch["x"], batch["n"]) if isinstance(batch, dict) else batch[:2]
        self.seen += lengths.tolist()
        return (
            (self.head(self.front(features, lengths)).float() - features[..., :1].clamp(min=0))
            .square()
            .mean()
        )

    def validation_step(self, batch):
        self.front(*batch[:2])
        self.validated.append(state(self.front[0]))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.lr)

    def on_train_start(self):
        self.start = state(self.front[0])

    def on_train_end(self):
        if self.folder:
            torch.save((self.start, state(self), self.seen), self.folder / f"{self.global_rank}.pt")


def trainer(callback, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return Trainer(callbacks=callback, accelerator="cpu", **{"max_epochs": 1, **quiet, **options})


def assert_fitted_on(start, data):
    assert_close(start, state(torchheq.SigmoidHEQ(3).fit(data)), atol=1e-3, rtol=1e-3)


def assert_fitted_on_everything(start):
    assert_fitted_on(start, corpus())


def train(callback, data=None, model=None, **options):
    model = model or Model()
    trainer(callback, **{"limit_val_batches": 0, **options}).fit(model, loader() if data is None else data)
    return model


class Stream(IterableDataset):
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


def streamed(make):
    return DataLoader(Stream(make), 2, collate_fn=collate)


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_the_layer_is_fitted_before_the_sanity_check_and_the_epoch_is_whole(options):
    model = Model()
    trainer(FitLayer("front.0"), precision="bf16-mixed").fit(model, loader(**options), loader(shuffle=False))
    assert_fitted_on_everything(model.start)
    assert sorted(model.seen) == list(range(40, 52))


@pytest.mark.parametrize("shuffler", ["torch", "generator", "python"])
def test_fitting_leaves_the_order_of_the_batches_alone(shuffler):
    orders = []
    for given in [], [FitLayer("front")]:
        torch.manual_seed(0)
        random.seed(0)
        data = loader(generator=torch.Generator().manual_seed(1) if shuffler == "generator" else None)
        data = streamed(lambda: random.sample(corpus(), 12)) if shuffler == "python" else data
        orders.append(train(given, data, Model(trainable=True)).seen)
    assert orders[0] == orders[1] != sorted(orders[0])


def test_fitting_leaves_the_generator_of_any_accelerator_alone(monkeypatch):
    """The CPU's module stands in for one such as ``torch.mps``."""

    def select(batch):
        torch.rand(1, generator=generator)
        return batch[:2]

    generator = torch.Generator()
    before = generator.get_state()
    monkeypatch.setattr(torch.cpu, "get_rng_state", lambda device: generator.get_state(), raising=False)
    monkeypatch.setattr(torch.cpu, "set_rng_state", lambda new, _: generator.set_state(new), raising=False)
    assert_fitted_on_everything(train(FitLayer("front", select=select)).start)
    assert torch.equal(generator.get_state(), before)


def test_a_layer_that_starts_at_random_is_fitted_unless_it_was_loaded():
    class Shift(extend.FeatureLayer):
        def __init__(self):
            super().__init__(3, needs_fit=False)
            self.register_state("mean", torch.rand(3))

        def learn(self, data):
            self.mean.copy_(extend.mean_and_variance(*data.frames().total(extend.power_sums))[0])

        def transform(self, features, lengths):
            return features - self.mean

    new, loaded, given = Model(), Model(), Shift().state_dict()
    new.front, loaded.front = torchheq.Sequential(Shift()), torchheq.Sequential(Shift())
    loaded.front[0].load_state_dict(given)
    assert_close(train(FitLayer("front"), model=new).start["mean"], torch.cat(corpus()).mean(0))
    assert_close(train(FitLayer("front"), model=loaded).start, dict(given))


@pytest.mark.slow
def test_the_package_called_pytorch_lightning(tmp_path):
    twin = pytest.importorskip("pytorch_lightning")

    class Twin(twin.LightningModule):
        def __init__(self):
            super().__init__()
            self.front, self.head, self.lr, self.seen = Model().front, torch.nn.Linear(3, 1), 0.01, []

        training_step, configure_optimizers = Model.training_step, Model.configure_optimizers

    model, given = Twin(), [FitLayer("front"), twin.callbacks.LearningRateFinder(num_training_steps=3)]
    try:
        runner = twin.Trainer(callbacks=given, accelerator="cpu", max_epochs=1, default_root_dir=tmp_path)
    except (TypeError, ValueError):
        pytest.skip("this Lightning refuses the other package's callbacks")
    runner.fit(model, loader())
    assert_fitted_on_everything(state(model.front[0]))


def test_a_sampler_that_keeps_its_place_gives_whole_epochs():
    class Sampler:
        def __iter__(self):
            self.rest = list(range(12))
            return self.remaining()

        def remaining(self):
            while self.rest:
                yield self.rest.pop(0)

    model = train(FitLayer("front"), loader(shuffle=None, sampler=Sampler()), max_epochs=2)
    assert model.seen == 2 * list(range(40, 52))
    assert_fitted_on_everything(model.start)


@pytest.mark.parametrize("limit", [2, 1 / 3])
def test_every_pass_reads_the_same_limited_batches(limit):
    def select(batch):
        read.append(batch[1].tolist())
        return batch[:2]

    read, model = [], Model()
    model.front = torchheq.Sequential(torchheq.SigmoidHEQ(3), torchheq.TableHEQ(3))
    train(FitLayer("front", select=select), model=model, limit_train_batches=limit)
    assert len(read) >= 4 and read == read[:2] * (len(read) // 2)
    assert_fitted_on(model.start, [corpus()[length - 40] for length in read[0] + read[1]])


@pytest.mark.parametrize(
    ("own", "options"),
    [({}, {"max_steps": 2}), ({}, {"limit_train_batches": 2}), ({"max_batches": 2}, {"max_steps": 3})],
)
def test_an_endless_loader(own, options):
    model = train(FitLayer("front", **own), streamed(lambda: itertools.cycle(corpus())), **options)
    assert_fitted_on(model.start, corpus()[:4])


def test_batches_pass_through_the_hooks_that_training_uses():
    class Data(LightningDataModule):
        def train_dataloader(self):
            return loader()

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 5, batch[1]

    assert_fitted_on(train(FitLayer("front"), Data()).start, [2 * item + 5 for item in corpus()])


@pytest.mark.parametrize("trainable", [False, True])
def test_a_loaded_layer_keeps_its_state_unless_asked(trainable):
    loaded = Model(trainable)
    loaded.front[0].load_state_dict(torchheq.SigmoidHEQ(3).fit(corpus()[:2]).state_dict())
    assert_fitted_on(train(FitLayer("front"), model=copy.deepcopy(loaded)).start, corpus()[:2])
    assert_fitted_on_everything(train(FitLayer("front", refit=True), model=loaded).start)


def test_only_the_new_part_of_a_chain_is_fitted():
    model, first = Model(), torchheq.SigmoidHEQ(3).fit(corpus()[:2])
    model.front = torchheq.Sequential(copy.deepcopy(first), torchheq.SigmoidHEQ(3))
    train(FitLayer("front"), model=model)
    assert_close(model.start, state(first), rtol=0, atol=0)
    assert_fitted_on(state(model.front[1]), [first(item) for item in corpus()])


def test_a_front_end_is_fitted_on_waveforms():
    class Listener(LightningModule):
        def __init__(self):
            super().__init__()
            self.front, self.head = build(), torch.nn.Linear(3, 1)

        def training_step(self, batch):
            return self.head(self.front(*batch[:2])[0]).square().mean()

        configure_optimizers, lr = Model.configure_optimizers, 0.01

    def build():
        return torchheq.FrontEnd(torchheq.LogMel(8000, num_mels=3), torchheq.SigmoidHEQ(3))

    waveforms = [0.01 * item.flatten().repeat(20) * torch.rand(item.numel() * 20) for item in corpus()]
    model = train(FitLayer("front"), DataLoader(waveforms, 2, collate_fn=collate), Listener())
    assert_close(state(model.front), state(build().fit(waveforms)), atol=1e-2, rtol=1e-3)
    assert model.front.extractor.training


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("tuner", ["lr_find", "scale_batch_size"])
def test_the_tuners_get_a_fitted_layer(tuner, trainable, tmp_path):
    class Tuned(Model):
        validation_step = LightningModule.validation_step  # Or Lightning 2.4 asks for its loader.

        def train_dataloader(self):
            return loader(batch_size=self.batch_size)

        def training_step(self, batch):
            starts.append(state(self.front[0]))
            return super().training_step(batch)

    starts, model = [], Tuned(trainable)
    runner = trainer(FitLayer("front"), limit_val_batches=0, default_root_dir=tmp_path)
    getattr(Tuner(runner), tuner)(model, **{"num_training": 3} if tuner == "lr_find" else {"max_trials": 1})
    assert_fitted_on_everything(starts[0])
    model.seen = []
    runner.fit(model)
    assert_fitted_on_everything(model.start)
    assert sorted(model.seen) == list(range(40, 52))


def averaging(name, **options):
    if not hasattr(callbacks, name):
        pytest.skip(f"this Lightning has no {name}")
    return getattr(callbacks, name)(**options)


class Freezing(callbacks.BaseFinetuning):
    def freeze_before_training(self, model):
        self.freeze(model.front)

    def finetune_function(self, model, epoch, optimizer):
        pass


WEIGHT_CALLBACKS = {
    "average": lambda: averaging("WeightAveraging"),
    "average-parameters": lambda: averaging("WeightAveraging", use_buffers=False),
    "ema": lambda: averaging("EMAWeightAveraging"),
    "ema-never": lambda: averaging("EMAWeightAveraging", update_starting_at_step=999),
    "swa": lambda: callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=1),
    "pruning": lambda: callbacks.ModelPruning("l1_unstructured", amount=0.3),
    "freezing": Freezing,
}


@pytest.mark.parametrize("name", WEIGHT_CALLBACKS)
def test_callbacks_that_copy_or_swap_weights_keep_the_fit(name, tmp_path):
    model, runner = Model(), trainer([WEIGHT_CALLBACKS[name](), FitLayer("front")], max_epochs=2)
    runner.fit(model, loader(), loader(shuffle=False, batch_size=12))
    runner.save_checkpoint(tmp_path / "last.ckpt")
    saved = torch.load(tmp_path / "last.ckpt", weights_only=False)["state_dict"]
    assert len(model.validated) == 3
    for found in (
        *model.validated,
        state(model.front[0]),
        {key: saved[f"front.0.{key}"] for key in model.start},
    ):
        assert_fitted_on_everything(found)


def test_class_labels_are_not_taken_for_lengths():
    data = DataLoader([(item[:40], index % 3) for index, item in enumerate(corpus())], 2)
    model = Model()
    model.front = torchheq.Sequential(torchheq.CMVN(), torchheq.SigmoidHEQ(3))
    with pytest.raises(ValueError, match=r"class labels.*select="):
        train(FitLayer("front"), data, model)


def test_other_batches_need_select():
    data = loader(collate_fn=lambda items: dict(zip("xn", collate(items), strict=False)))
    with pytest.raises(TypeError, match="pass select="):
        trainer(FitLayer("front"), limit_val_batches=0).fit(Model(), data)
    model = Model()
    trainer(FitLayer("front", select=lambda b: (b["x"], b["n"])), limit_val_batches=0).fit(model, data)
    assert_fitted_on_everything(model.start)


def test_the_lines_of_the_docs():
    model = Model()
    model.normalize = model.front[0]
    assert_fitted_on_everything(train(run("toolkits.md", "Lightning")["callback"], model=model).start)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"no torchheq layer called 'head'\. It has: front, front\.0"):
        trainer(FitLayer("head")).fit(Model(), loader())
    with pytest.raises(TypeError, match="name must be the layer's attribute"):
        FitLayer(torchheq.CMVN())
    with pytest.raises(TypeError, match="pass select="):
        train(FitLayer("front"), [loader(), loader()])
    for once in iter(loader()), streamed(lambda items=iter(corpus()): items):  # noqa: B008
        with pytest.raises(TypeError, match="can be read several times"):
            train(FitLayer("front"), once)


def test_a_run_that_carries_on_keeps_what_it_learned(tmp_path):
    model, first = Model(trainable=True), trainer(FitLayer("front"), limit_val_batches=0)
    first.fit(model, loader())
    first.save_checkpoint(tmp_path / "last.ckpt")
    learned = state(model.front[0])
    assert not torch.equal(learned["coefficients"], model.start["coefficients"])

    resumed = Model(trainable=True)
    second = trainer(FitLayer("front"), max_epochs=2, limit_val_batches=0)
    second.fit(resumed, loader(), ckpt_path=tmp_path / "last.ckpt")
    assert_close(resumed.start, learned, rtol=0, atol=0)

    first.fit_loop.max_epochs = 2
    first.fit(model, loader())
    assert_close(model.start, learned, rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_end_with_equal_parameters_and_the_statistics_of_all_the_data(tmp_path):
    model = Model(trainable=True, folder=tmp_path)
    strategy = DDPStrategy(start_method="spawn")
    trainer(FitLayer("front"), devices=2, strategy=strategy, limit_val_batches=0).fit(model, loader())
    starts, ends, seen = zip(*(torch.load(tmp_path / f"{rank}.pt") for rank in range(2)), strict=True)
    assert sorted(seen[0] + seen[1]) == list(range(40, 52))
    for start in starts:
        assert_fitted_on_everything(start)
    assert_close(ends[0], ends[1], rtol=0, atol=0)
    assert ends[0]["front.1.blend_change"].all()
    assert not torch.equal(ends[0]["front.0.coefficients"], starts[0]["coefficients"])
