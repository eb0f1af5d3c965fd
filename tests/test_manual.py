"""The manual's snippets run, its links lead somewhere, and what it lists is what the code has."""

import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import datasets
import pytest
import torch

import hf_sgdhess
from benchmarks.comparisons.tasks import TASKS
from hf_sgdhess.cli import COMMANDS, main
from hf_sgdhess.stacks.trl_scripts import TRAINERS
from hf_sgdhess.tasks.recipes import find_recipe
from hf_sgdhess.utils.flags import Flags
from tests.hub import published
from tests.trainer import zoo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
OWNERS = {"": hf_sgdhess, "optimizer": hf_sgdhess.SGDHess, "auto": hf_sgdhess.AutoLearningRate}


def snippets(language):
    return [
        pytest.param(code, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, code in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M))
    ]


def test_every_snippet_is_of_a_kind_that_is_checked():
    fences = [fence for page in PAGES for fence in re.findall(r"^```(\w*)\n.*?^```", page.read_text(), re.S | re.M)]
    assert set(fences) == {"python", "diff", "sh", "text", "bibtex"}


def test_the_lines_that_the_readme_adds_to_a_script_are_those_of_its_whole_example():
    readme = (ROOT / "README.md").read_text()
    changes, example = (re.search(rf"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("diff", "python"))
    added = [line[1:].removesuffix(", ...)") for line in changes.splitlines() if line.startswith("+")]
    assert len(added) == 3 and all(line in example for line in added)


@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize("code", snippets("python"))
@pytest.mark.slow
def test_a_python_snippet_runs_and_succeeds(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    exec(re.sub(r'"(sentence-transformers/.*?)"', lambda name: repr(published(name[1])), code), names)
    if "results" in names:
        assert names["results"]["winner_settings"]["optim"] in ("soaphess", "adamw")
    else:
        assert names.get("loss", names.get("error")) < 0.1


@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize("library", ["trl", "sentence_transformers"])
@pytest.mark.slow
def test_the_readmes_lines_for_another_library_train_with_soaphess_and_auto(library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("transformers.training_args.is_torch_bf16_gpu_available", lambda: True)  # trl defaults to bf16
    if library == "trl":
        parts = {"model": zoo.build("llama", dtype=torch.float32), "processing_class": zoo.tokenizer()}
        columns = {"text": zoo.sentences(0)}
    else:
        import sentence_transformers as st

        zoo.build("bert").bert.save_pretrained("bert")
        zoo.tokenizer().save_pretrained("bert")
        model = st.SentenceTransformer("bert").float()
        parts = {"model": model, "loss": st.sentence_transformer.losses.MultipleNegativesRankingLoss(model)}
        columns = {"first": zoo.sentences(0), "second": zoo.sentences(1)}
    changes = re.search(rf"```diff\n( from {library} .*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    program = "\n".join(line[1:] for line in changes.splitlines() if line[0] != "-")
    names = {"parts": parts | {"train_dataset": datasets.Dataset.from_dict(columns)}}
    exec(program.replace("...", "**parts"), names)
    assert names["trainer"].train().metrics["peak_learning_rate"] > 0
    assert isinstance(names["trainer"].optimizer.optimizer, hf_sgdhess.SOAPHess)


class Parsed(BaseException):
    pass


@pytest.mark.parametrize("code", snippets("sh"))
def test_a_shell_snippet_names_files_recipes_and_flags_that_exist(code, monkeypatch):
    def parse_and_stop(self, *args, parse=Flags._parse):
        values, rest = parse(self, *args)
        assert not [word for word in rest if word.startswith("--")]
        assert "config" not in values or find_recipe(values["config"])
        raise Parsed

    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(Flags, "_parse", parse_and_stop)
    launchers = {
        "scripts/run_translation.py": "train-translation",
        "scripts/run_image_classification.py": "train-image",
    }
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        assert all(Path(word).exists() for word in words if word.endswith((".py", ".yaml")))
        words = [launchers.get(word, word) for word in words]
        if "benchmarks.comparisons" in words:
            _, *tasks = words[words.index("benchmarks.comparisons") + 1 :]
            assert set(tasks) <= TASKS.keys()
        elif "trl" in words:
            assert words[words.index("trl") + 1] in TRAINERS
        elif start := next((index for index, word in enumerate(words) if word in COMMANDS and words[0] != "make"), 0):
            with pytest.raises(Parsed):
                main(words[start:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], target


def public(name):
    owner, _, method = name.rpartition(".")
    return getattr(OWNERS[owner], method)


def parameters_of(name):
    found = inspect.signature(public(name)).parameters.values()
    return [entry.replace(annotation=entry.empty) for entry in found if entry.name != "self"]


def documented_arguments(name):
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(public(name)), re.M)
    return re.findall(r"^    \**(\w+): ", section[1], re.M) if section else []


API = re.sub(r"\n +(?= )", "", (ROOT / "docs/api.md").read_text())
SIGNATURES = dict(re.findall(r"^([\w.]+)(\(.*\))$", API, re.M))
PARENTS = dict(re.findall(r"^class (\w+)\((\w+)\)$", API, re.M))


def test_the_reference_has_every_public_name_as_it_is():
    assert {name: str(inspect.Signature(parameters_of(name))).replace("'", '"') for name in SIGNATURES} == SIGNATURES
    for name, parent in PARENTS.items():
        assert parent in [kind.__name__ for kind in public(name).__mro__]
    assert sorted(name for name in [*SIGNATURES, *PARENTS] if "." not in name) == sorted(hf_sgdhess.__all__)


def test_the_reference_has_every_method_that_a_public_docstring_names():
    kinds = [public(name) for name in SIGNATURES if inspect.isclass(public(name)) and name != "SGDHessMixin"]
    methods = {name for kind in kinds for name in dir(kind) if inspect.isfunction(getattr(kind, name))}
    texts = " ".join(inspect.getdoc(public(name)) for name in SIGNATURES)
    named = set(re.findall(r"(?:`|optimizer\.|auto\.)(\w+)[`(]", texts)) & methods - set(dir(torch.optim.Optimizer))
    assert "stepping" in named and named <= {name.rpartition(".")[2] for name in SIGNATURES}


@pytest.mark.parametrize(
    "name", [*SIGNATURES, "SGDHessTrainer", "Seq2SeqSGDHessTrainer", "CifarResNetForImageClassification"]
)
def test_a_docstring_explains_every_argument(name):
    assert documented_arguments(name) == [entry.name for entry in parameters_of(name)]


@pytest.mark.parametrize("name", ["SGDHessTrainingArguments", "CifarResNetConfig"])
def test_a_docstring_explains_every_field_that_we_add_or_change(name):
    ours = [kind for kind in public(name).__mro__ if kind.__module__.startswith("hf_sgdhess")]
    fields = {entry.name for entry in dataclasses.fields(public(name))}
    assert set(documented_arguments(name)) == {key for kind in ours for key in inspect.get_annotations(kind)} & fields


def test_the_architecture_page_names_existing_files_and_every_attribute_that_we_shadow():
    page, package = (ROOT / "docs/architecture.md").read_text(), ROOT / "hf_sgdhess"
    assert [name for name in re.findall(r"`([\w/]+(?:\.py|/))`", page) if not (package / name).exists()] == [
        "hf_sgdhess/"
    ]
    source = "".join(path.read_text() for path in package.rglob("*.py"))
    shadowed = set(re.findall(r'(?:overridden|_defining)\(\s*[\w.()]+, "(\w+)"', source))
    assert len(shadowed) > 10 and [name for name in shadowed if f"`{name}`" not in page] == []


def test_imports_follow_the_order_of_the_architecture_page():
    rows = re.findall(r"^\| (`\w+/`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    layer = {folder: index for index, row in enumerate(rows) for folder in re.findall(r"\w+", row)}
    for folder in layer:
        source = "".join(path.read_text() for path in (ROOT / "hf_sgdhess" / folder).rglob("*.py"))
        imported = set(re.findall(r"(?:from|import) hf_sgdhess\.(\w+)", source)) & layer.keys()
        assert max(map(layer.get, imported)) == layer[folder], folder
        assert layer[folder] > 3 or not re.search(r"^ *(from|import) transformers", source, re.M), folder
