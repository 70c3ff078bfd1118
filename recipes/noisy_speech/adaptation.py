"""Adapt the recognizer's Gaussians to test speech, instead of normalizing the features."""

from dataclasses import dataclass

import numpy as np
import torch

import torchheq
from recipes.noisy_speech.system import System
from recipes.noisy_speech.task import batches, pad


@dataclass(frozen=True)
class EqualizedModel:
    """Give each utterance its own Gaussians with :class:`torchheq.ModelHEQ`."""

    adapter: torchheq.ModelHEQ

    def __call__(self, system: System, split: str) -> list[np.ndarray]:
        model, features = system.model, system.features(split)
        if not self.adapter.is_fitted:
            self.adapter.fit(system.training_features, seed=system.task.seed)
        trained = torch.from_numpy(model.means).float(), torch.from_numpy(model.variances).float()
        results = list(features)
        for group in batches(features):
            means, variances = self.adapter(*trained, *pad(features, group))
            for row, index in enumerate(group):
                adapted = model._replace(means=means[row].numpy(), variances=variances[row].numpy())
                (results[index],) = adapted.likelihoods([features[index]])
        return results


@dataclass(frozen=True)
class IncrementalMLLR:
    """Decode each utterance with means adapted to those before it, as the recognizer transcribed them.

    As in Aurora's test sets, one run of adaptation hears a single noise at a single SNR. The transcripts that
    it learns from are decoded with the weights that suit the unadapted model.
    """

    adapter: torchheq.MLLR

    def __call__(self, system: System, split: str) -> list[np.ndarray]:
        task, model, features = system.task, system.model, system.features(split)
        weights, _ = task.tune(model, model.likelihoods(system.features("development")))
        means, variances = torch.from_numpy(model.means).float(), torch.from_numpy(model.variances).float()
        results = list(features)
        for run in task.environments(split):
            self.adapter.reset()
            for index in run:
                frames, adapted = features[index], model._replace(means=self.adapter(means).numpy())
                (results[index],) = adapted.likelihoods([frames])
                ((_, path),) = task.recognizer.decode(adapted, [results[index]], weights)
                if len(path):
                    shares = torch.from_numpy(adapted.posteriors(frames, path))
                    aligned = torch.from_numpy(frames), shares
                    self.adapter.update(means, variances, *aligned, states=torch.from_numpy(path))
        return results
