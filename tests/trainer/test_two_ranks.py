"""One process, accumulation and two real ranks take the same steps."""

import pytest
import torch

from tests.launching import finish, start, two_ranks
from tests.optim import loops, problem, sharded_matrices
from tests.trainer import losses, splits, zoo
from tests.trainer.running import VARIANTS, make_trainer, movement, relative_gap

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    finish(start(*two_ranks(), "-m", "tests.trainer.ranks", folder))
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("case", splits.CASES)
def test_the_step_does_not_depend_on_the_split(ranks, case):
    whole, whole_log = splits.run_case(case, batch=8, accumulation=1)
    first, second = (rank["split_batches"][case] for rank in ranks)
    assert torch.equal(first[0], second[0])
    for moved, log in (splits.run_case(case, batch=2, accumulation=4), first):
        assert relative_gap(moved, whole) < 1e-6
        assert log == pytest.approx({**whole_log, "epoch": log["epoch"]}, rel=1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_resuming_in_the_middle_of_the_second_epoch_gives_the_same_bits(ranks, variant):
    for rank in ranks:
        assert torch.equal(*rank["resumed"][variant])


@pytest.mark.parametrize("fp16", [False, True])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_nan_on_one_rank_skips_the_step_on_both(ranks, variant, fp16):
    for rank in ranks:
        (with_nan, skipped), (without, none_skipped) = rank["poisoned"][(*variant, fp16)]
        assert (skipped, none_skipped) == (1, 0)
        assert torch.equal(with_nan, without)


@pytest.mark.parametrize("variant", VARIANTS)
def test_ranks_that_drop_different_layers_stay_together(ranks, variant):
    first, second = (rank["layerdrop"][variant] for rank in ranks)
    assert first.norm() > 0 and torch.equal(first, second)


def test_checkpointing_changes_nothing_under_ddp(ranks):
    assert relative_gap(*ranks[0]["checkpointed"]) < 1e-6


@pytest.mark.parametrize("variant", VARIANTS)
def test_ddp_sends_as_much_as_for_sgd(ranks, variant):
    traffic = ranks[0]["traffic"]
    size = sum(param.numel() for param in zoo.build("marian").parameters() if param.requires_grad)
    raw_gradients = 2 * size if variant == ("sgdhess_adaptive", "exact") else 0  # the first step has no correction
    assert traffic["sgd", "exact"] > 3 * size
    assert traffic[variant] == traffic["sgd", "exact"] + raw_gradients


def test_the_evaluation_loss_does_not_grow_with_the_ranks(ranks):
    alone = make_trainer(zoo.build("resnet"), None).evaluate(zoo.examples("resnet", 16))["eval_loss"]
    assert ranks[0]["evaluation_loss"] == pytest.approx(alone)


@pytest.mark.parametrize("name", problem.OPTIMIZERS)
def test_extrapolation_on_sharded_parameters_in_a_plain_loop(ranks, name):
    sharded, options = ranks[0]["sharded_loop"][name]
    model = problem.network()
    torch.testing.assert_close(
        sharded,
        problem.train(model, problem.OPTIMIZERS[name](model.parameters(), **options), range(6)),
        rtol=0,
        atol=1e-12,
    )


@pytest.mark.parametrize(("optim", "hvp"), [variant for variant in VARIANTS if "exact" not in variant])
def test_sharded_parameters_in_the_trainer(ranks, optim, hvp):
    alone = make_trainer(zoo.build("llama"), zoo.examples("llama", 24), 8, optim=optim, hvp=hvp, max_grad_norm=1.0)
    assert relative_gap(ranks[0]["sharded_trainer"][optim, hvp], movement(alone)) < 1e-6


def test_a_model_that_was_sharded_on_loading_gets_its_best_checkpoint_back(ranks):
    for step, found, expected in (rank["best_of_a_sharded_model"] for rank in ranks):
        assert step == 1 and torch.equal(found, expected)


@pytest.mark.parametrize("dim", [0, 1])
def test_soaphess_on_shards_of_rows_or_columns_takes_the_steps_of_one_process(ranks, dim):
    for rank in ranks:
        sharded = rank["sharded_soaphess"]["weights"][dim]
        torch.testing.assert_close(sharded, sharded_matrices.trained(None), rtol=0, atol=1e-9)


def test_the_collectives_of_soaphess_do_not_grow_with_the_matrices(ranks):
    few, many = ([[name for name, _ in step] for step in run] for run in ranks[0]["sharded_soaphess"]["messages"][:2])
    assert few == many
    assert {name for step in few for name in step} == {"all_reduce", "all_to_all"}


def test_no_message_of_soaphess_holds_a_whole_matrix(ranks):
    wide, lora = (max(size for step in run for _, size in step) for run in ranks[0]["sharded_soaphess"]["messages"][2:])
    assert (wide, lora) == (2 * 200, 4 * 1000 // 2)  # rank × columns, and one shard


def test_the_number_of_the_process_is_not_taken_for_the_option_rank(ranks):
    assert all("args.process_index" in rank["process_number_as_rank"] for rank in ranks)


def test_the_exact_product_refuses_sharded_parameters(ranks):
    assert 'FSDP has none. Use DDP, or set hvp="extrapolate"' in ranks[0]["sharded_trainer"]["sgdhess", "exact"]


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_other_losses_equal_one_batch(ranks, loss):
    assert relative_gap(ranks[1]["other_losses"][loss], losses.moved(loss, hvp="extrapolate")) < 1e-9


def test_a_parent_with_its_own_backward_pass_equals_one_batch(ranks):
    assert relative_gap(ranks[1]["own_backward"], losses.moved("ctc mean", hvp="extrapolate")) < 1e-9


def test_the_self_check_leaves_ddp_working(ranks):
    alone = make_trainer(zoo.build("bert", dtype=torch.float32), zoo.examples("bert", 12))
    assert relative_gap(ranks[1]["self_checked"], movement(alone)) < 1e-4


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_loops_of_accelerate_and_lightning_equal_one_process(ranks, variant):
    for reached in ranks[1]["other_loops"][variant]:
        torch.testing.assert_close(reached, loops.alone(*variant), rtol=0, atol=1e-9)


def test_the_ranks_use_nccl_where_there_are_two_gpus(ranks):
    assert ranks[0]["backend"] == ("nccl" if torch.cuda.device_count() > 1 else "gloo")
