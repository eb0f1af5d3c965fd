"""Models whose losses are not the mean over their labels, and parents that do not leave the backward pass to us."""

import torch
import torch.nn.functional as F
from torch import nn
from transformers import Trainer

from hf_sgdhess import SGDHessMixin
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement


def _each(logits, labels, **options):
    return F.cross_entropy(logits.flatten(0, 1), labels.flatten(), **options)


def _ctc(logits, labels, reduction):
    frames = logits.repeat_interleave(2, 1).log_softmax(-1).transpose(0, 1)
    return F.ctc_loss(
        frames, labels.clamp(min=0), torch.full([len(labels)], 14), labels.gt(0).sum(1), reduction=reduction
    )


LOSSES = {
    "labels": _each,
    "sum": lambda logits, labels: _each(logits, labels, reduction="sum"),
    "part of a sum": lambda logits, labels: 0.1 * _each(logits, labels, reduction="none").sum(),
    "examples": lambda logits, labels: _each(logits, labels, reduction="sum") / len(labels),
    "padding too": lambda logits, labels: _each(logits, labels, reduction="none").mean(),
    "shifted": lambda logits, labels: _each(logits[:, :-1], labels[:, 1:]),
    "another padding": lambda logits, labels: _each(logits, labels, ignore_index=0),
    "class weights": lambda logits, labels: _each(
        logits, labels, weight=torch.arange(1.0, zoo.VOCABULARY + 1).double()
    ),
    "summed over features": lambda logits, labels: logits.square().mean((0, 1)).sum(),
    "ctc mean": lambda logits, labels: _ctc(logits, labels, "mean"),
    "ctc sum": lambda logits, labels: _ctc(logits, labels, "sum"),
}


class Tagger(nn.Module):
    def __init__(self, loss="labels"):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Embedding(zoo.VOCABULARY, 4), nn.Tanh(), nn.Linear(4, zoo.VOCABULARY)).double()
        self.loss = LOSSES[loss]

    def forward(self, input_ids, labels):
        return {"loss": self.loss(self.layers(input_ids), labels)}


def rows(loss="labels", count=16):
    padding = 0 if loss == "another padding" else -100
    data = zoo.examples("marian", count)
    if loss == "summed over features":  # it ignores the labels, so they must not tell examples apart
        return [{"input_ids": row["input_ids"], "labels": row["input_ids"]} for row in data]
    return [{"input_ids": row["input_ids"], "labels": row["labels"].where(row["labels"] > 0, padding)} for row in data]


def parent(finish):
    class Parent(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            loss = self.compute_loss(model, inputs)
            finish(self, loss)
            return loss.detach()

    return type("Mixed", (SGDHessMixin, Parent), {})


def _in_two_passes(trainer, loss):
    trainer.accelerator.backward(loss / 4, retain_graph=True)
    (loss * 0.75).backward()


def _inside_a_hook(trainer, loss):
    (cut := loss.detach().requires_grad_()).register_hook(loss.backward)
    trainer.accelerator.backward(cut)


OWN_BACKWARD = {
    "plain": parent(lambda trainer, loss: loss.backward()),
    "two passes": parent(_in_two_passes),
    "inside a hook": parent(_inside_a_hook),
}


def moved(loss="labels", batch=8, accumulation=1, **options):
    options = {"gradient_accumulation_steps": accumulation, "learning_rate": 0.01, **options}
    return movement(make_trainer(Tagger(loss), rows(loss), batch, **options))
