import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchheq
from tests.integrations.snippets import run
from torchheq.integrations.lightning import FitLayer

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|smaller than the logging|no `val_dataloader`)"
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

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.01)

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


def assert_fitted_on_everything(start):
    assert_close(start, state(torchheq.SigmoidHEQ(3).fit(corpus())), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_the_layer_is_fitted_before_the_sanity_check_and_the_epoch_is_whole(options):
    model = Model()
    trainer(FitLayer("front.0"), precision="bf16-mixed").fit(model, loader(**options), loader(shuffle=False))
    assert_fitted_on_everything(model.start)
    assert sorted(model.seen) == list(range(40, 52))


def test_fitting_leaves_the_order_of_the_batches_alone():
    orders = []
    for callbacks in [], [FitLayer("front")]:
        torch.manual_seed(0)
        model = Model(trainable=True)
        trainer(callbacks, limit_val_batches=0).fit(model, loader())
        orders.append(model.seen)
    assert orders[0] == orders[1] != sorted(orders[0])


def test_other_batches_need_select():
    data = loader(collate_fn=lambda items: dict(zip("xn", collate(items), strict=False)))
    with pytest.raises(TypeError, match="pass select="):
        trainer(FitLayer("front"), limit_val_batches=0).fit(Model(), data)
    model = Model()
    trainer(FitLayer("front", select=lambda b: (b["x"], b["n"])), limit_val_batches=0).fit(model, data)
    assert_fitted_on_everything(model.start)


def test_the_lines_of_the_docs():
    assert run("toolkits.md", "Lightning")["callback"].name == "normalize"


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"no torchheq layer called 'head'\. It has: front, front\.0"):
        trainer(FitLayer("head")).fit(Model(), loader())
    with pytest.raises(TypeError, match="name must be the layer's attribute"):
        FitLayer(torchheq.CMVN())
    with pytest.raises(TypeError, match="single training loader"):
        trainer(FitLayer("front"), limit_val_batches=0).fit(Model(), {"a": loader(), "b": loader()})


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
