"""Whatever a parent trainer or a loss does, the step is that of one corrected batch, or training stops before it."""

import pytest
import torch
import transformers as tf

from hf_sgdhess import SGDHess, SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments, UsageError
from tests.trainer import losses, zoo
from tests.trainer.losses import LOSSES, OWN_BACKWARD, Tagger, moved, rows
from tests.trainer.running import LEARNING_RATES, QUIET, by_hand, make_trainer, movement, relative_gap, weights


@pytest.mark.parametrize(
    ("loss", "hvp"),
    [(loss, hvp) for loss in LOSSES for hvp in ("exact", "extrapolate") if "ctc" not in loss or hvp != "exact"],
)
@pytest.mark.parametrize("batch", [1, 2])
def test_accumulation_equals_one_batch_whatever_the_loss_is_a_mean_or_sum_of(loss, hvp, batch):
    expected, _ = by_hand(Tagger(loss), rows(loss), 8, 0.01, extrapolate=hvp == "extrapolate")
    assert relative_gap(moved(loss, batch, 8 // batch, hvp=hvp), expected) < 1e-9


def test_the_reduction_is_found_under_torch_compile():
    options = {"hvp": "extrapolate", "torch_compile_backend": "aot_eager"}
    assert relative_gap(moved("examples", 2, 4, **options), moved("examples", hvp="extrapolate")) < 1e-9


@pytest.mark.parametrize("optim", [*LEARNING_RATES, "nesterov"])
@pytest.mark.parametrize("parent", OWN_BACKWARD)
def test_extrapolation_takes_any_backward_pass(parent, optim):
    options = {"optim": optim} | ({"hvp": "extrapolate"} if optim in LEARNING_RATES else {})
    assert relative_gap(moved("labels", 2, 4, trainer_class=OWN_BACKWARD[parent], **options), moved(**options)) < 1e-9


@pytest.mark.parametrize("divide", [torch.Tensor.div_, lambda loss, count: loss.mul_(1 / count)], ids=["over", "times"])
def test_a_parent_that_divides_for_accumulation_is_refused_until_it_says_so(divide):
    def finish(trainer, loss):
        trainer.accelerator.backward(divide(loss, trainer.args.gradient_accumulation_steps))

    dividing, loss = losses.parent(finish), "summed over features"  # whose micro-batches have equal weights
    with pytest.raises(UsageError, match="divides the loss.*loss_is_scaled_for_ga"):
        moved(loss, 2, 4, trainer_class=dividing)
    dividing.loss_is_scaled_for_ga = True
    assert relative_gap(moved(loss, 2, 4, trainer_class=dividing), moved(loss)) < 1e-9


def _by_assignment(trainer, loss):
    params = list(trainer.model.parameters())
    for param, gradient in zip(params, torch.autograd.grad(loss, params), strict=True):
        param.grad = gradient


class Skipping(SGDHessTrainer):
    training_step = tf.Trainer.training_step


class Adding(SGDHessTrainer):
    def training_step(self, model, inputs, num_items_in_batch=None):
        loss = super().training_step(model, inputs, num_items_in_batch)
        model(**inputs)["loss"].backward()
        return loss


REFUSED = {
    **{name: (kind, {}, "calls backward on its own.*extrapolate") for name, kind in OWN_BACKWARD.items()},
    "assigned": (losses.parent(_by_assignment), {}, "calls backward on its own"),
    "assigned in parts": (
        losses.parent(_by_assignment),
        {"hvp": "extrapolate", "gradient_accumulation_steps": 2},
        ".grad directly.*loss_is_scaled_for_ga",
    ),
    "skipped": (Skipping, {}, "must call super"),
    "skipped by a baseline": (Skipping, {"optim": "sgd", "gradient_accumulation_steps": 2}, "never reaches"),
    "added afterwards": (Adding, {"hvp": "extrapolate"}, "outside the optimizer's"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_gradient_that_misses_the_correction_or_the_weighting_is_refused(case):
    kind, options, message = REFUSED[case]
    with pytest.raises(UsageError, match=message):
        make_trainer(model := Tagger(), rows(), trainer_class=kind, **options).train()
    assert torch.equal(weights(model), weights(Tagger()))


def test_the_optimizer_can_still_be_asked_of_the_class():
    kind, options = SGDHessTrainer.get_optimizer_cls_and_kwargs(SGDHessTrainingArguments(**QUIET, momentum=0.5))
    assert (kind, options["momentum"]) == (SGDHess, 0.5)


def test_each_trial_of_a_search_ends_where_a_run_with_its_settings_does():
    import optuna

    grid, reached = {"optim": ["sgdhess", "soaphess"], "hvp": ["exact", "extrapolate"]}, {}

    def objective(metrics):
        reached[trainer.args.optim, trainer.args.hvp] = weights(trainer.model) - weights(Tagger())
        return metrics["eval_loss"]

    options = {"model_init": lambda: Tagger(), "eval_dataset": rows()}
    trainer = make_trainer(None, rows(), 8, trainer_options=options, learning_rate=0.01, adam_epsilon=1e-3)
    trainer.hyperparameter_search(
        lambda trial: {name: trial.suggest_categorical(name, values) for name, values in grid.items()},
        objective,
        n_trials=4,
        backend="optuna",
        sampler=optuna.samplers.GridSampler(grid, seed=0),
    )
    assert len(reached) == 4
    for (optim, hvp), end in reached.items():
        assert torch.equal(end, moved(optim=optim, hvp=hvp))


@pytest.fixture
def sentence_trainer(tmp_path):
    import datasets
    import sentence_transformers as st

    zoo.build("bert").bert.save_pretrained(tmp_path)
    zoo.tokenizer().save_pretrained(tmp_path)

    def build(loss, mixed=True, labels=False, **options):
        torch.manual_seed(0)
        model, columns = (
            st.SentenceTransformer(str(tmp_path), device="cpu").float(),
            {"label": [0, 1] * 4} if labels else {},
        )
        data = datasets.Dataset.from_dict({"first": zoo.sentences(0), "second": zoo.sentences(1), **columns})
        quiet = {key: value for key, value in QUIET.items() if key != "train_sampling_strategy"}
        args = st.SentenceTransformerTrainingArguments(
            **{**quiet, "num_train_epochs": 3}, learning_rate=0.05, optim="sgd", **options
        )
        kind = (
            type("Mixed", (SGDHessMixin, st.SentenceTransformerTrainer), {}) if mixed else st.SentenceTransformerTrainer
        )
        made = loss(st.sentence_transformer.losses, model)
        return kind(model=model, args=args, train_dataset=data, loss=made, **({"optim": "sgdhess"} if mixed else {}))

    return build


def test_the_parameters_that_a_parent_adds_are_trained(sentence_trainer):
    def classifier_movement(**options):
        trainer = sentence_trainer(lambda known, model: known.SoftmaxLoss(model, 8, 2), labels=True, **options)
        start = weights(trainer.loss.classifier)
        trainer.train()
        return weights(trainer.loss.classifier) - start

    expected = classifier_movement(mixed=False, optim_args="momentum=0.9")
    assert relative_gap(classifier_movement(optim_args="correction=1e-9"), expected) < 1e-4


def test_a_loss_that_runs_the_model_again_in_its_backward_pass(sentence_trainer):
    def cached(known, model):
        return known.CachedMultipleNegativesRankingLoss(model, scale=5, mini_batch_size=4)

    plain = sentence_trainer(
        lambda known, model: known.MultipleNegativesRankingLoss(model, scale=5), optim_args="hvp=extrapolate"
    )
    assert relative_gap(movement(sentence_trainer(cached, optim_args="hvp=extrapolate")), movement(plain)) < 1e-3
    with pytest.raises(UsageError, match="calls backward on its own.*extrapolate"):
        sentence_trainer(cached).train()
