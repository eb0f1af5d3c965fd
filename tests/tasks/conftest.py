import pytest

from tests.tasks.commands import make_corpora, run, tiny


@pytest.fixture(scope="session")
def corpora(tmp_path_factory):
    return make_corpora(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="session")
def trained(corpora, tmp_path_factory):
    """For each task, the folder of a model that has learned enough for its outputs to differ."""
    folders = {task: tmp_path_factory.mktemp(task) for task in corpora}
    for task, folder in folders.items():
        steps = {"translation": 300, "image": 40}[task]
        run(
            *tiny(task, corpora, folder),
            "--optim",
            "adamw",
            "--learning_rate",
            0.01,
            "--max_steps",
            steps,
            "--do_predict",
        )
    return folders
