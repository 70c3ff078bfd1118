import sys
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchheq
from tests.integrations.snippets import run
from tests.toolkits.training import RATE, WORDS, assert_trained, report, speech, train_in_two_processes


class Model(LightningModule):
    def __init__(self):
        super().__init__()
        self.normalize = torchheq.Sequential(torchheq.TableHEQ(39, 20), torchheq.LearnableHEQ(39))
        self.head = torch.nn.Linear(39, 1 + len(WORDS))

    def forward(self, features, lengths):
        return self.head(self.normalize(features, lengths)).log_softmax(2)

    def training_step(self, batch):
        features, lengths, labels = batch
        scores = self(features, lengths).transpose(0, 1)
        return torch.nn.functional.ctc_loss(scores, labels, lengths, torch.full_like(lengths, 5))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def corpus():
    return [(torchheq.MFCC(RATE)(clip)[0], text) for clip, text in zip(*speech(), strict=True)]


def collate(items):
    features, texts = zip(*items, strict=True)
    labels = torch.tensor([[1 + WORDS.index(word) for word in text] for text in texts])
    return pad_sequence(features, True), torch.tensor(list(map(len, features))), labels


@torch.no_grad()
def decode(model):
    return model.eval()(*collate(corpus()[:3])[:2])


def train(folder):
    model, callback = Model(), run("toolkits.md", "Lightning")["callback"]
    options = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "logger": False, "max_epochs": 2}
    trainer = Trainer(callbacks=[callback], default_root_dir=folder, **options)
    trainer.fit(model, DataLoader(corpus(), 2, shuffle=True, collate_fn=collate))
    trainer.save_checkpoint(folder / "last.ckpt")
    report(folder, model, decoded=decode(model))


def test_two_processes_fit_and_train_it_and_a_checkpoint_restores_it(tmp_path):
    trained = train_in_two_processes(__name__, tmp_path)
    model = Model.load_from_checkpoint(tmp_path / "last.ckpt")
    assert_trained(model.normalize)
    assert_close(decode(model), trained["decoded"])
    whole = torchheq.TableHEQ(39, 20).fit([features for features, _ in corpus()])
    assert_close(model.normalize[0].state_dict(), whole.state_dict(), rtol=1e-3, atol=1e-3)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
