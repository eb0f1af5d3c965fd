"""The cases in which a batch of 8 is split. 21 examples make the last step short, and uneven over two ranks."""

from tests.trainer import zoo
from tests.trainer.running import VARIANTS, make_trainer, mean_loss, movement, summed_loss

_OURS = [{"optim": optim, "hvp": hvp} for optim, hvp in VARIANTS]
_BASELINES = [
    {"optim": "sgd", "momentum": 0.9},
    {"optim": "adamw_torch"},
    {"optim": "adahessian", "adahessian_epsilon": 0.1},
]
_LOSSES = {
    "own": {},
    "smoothed": {"label_smoothing_factor": 0.1},
    "summed": {"trainer_options": {"compute_loss_func": summed_loss}},
    "mean": {"trainer_options": {"compute_loss_func": mean_loss}},
}
_PAIRS = [("marian", loss) for loss in _LOSSES] + [("llama", "own"), ("frozen_resnet", "own")]
_OTHERS = [
    ("gpt2", "own"),
    ("gpt2", "smoothed"),
    ("lora", "own"),
    ("m2m100", "smoothed"),
    ("bert", "own"),
    ("lstm", "own"),
]
CASES = {
    "-".join([model, loss, options["optim"], options.get("hvp", "")]): (model, {**options, **_LOSSES[loss]})
    for pairs, choices in ((_PAIRS, _OURS + _BASELINES), (_OTHERS, [_OURS[0], _OURS[-3], _OURS[-1]]))
    for model, loss in pairs
    for options in choices
}


def run_case(name, batch, accumulation):
    model, options = CASES[name]
    settings = {"gradient_accumulation_steps": accumulation, "max_grad_norm": 1.0, "weight_decay": 0.01, **options}
    trainer = make_trainer(
        zoo.build(model), zoo.examples(model, 21), batch, logging_strategy="steps", logging_steps=2, **settings
    )
    return movement(trainer), trainer.state.log_history[0]
