"""The jobs. An unseen one meets "auto" only once its constants are fixed. If they change after that, it is fitted."""

from functools import partial
from typing import Any

import torch

from benchmarks.jobs import encoders, images, language_models, matching
from benchmarks.jobs.job import Job

# AdamW's customary learning rates: Trainer's default, the QLoRA paper's, torch's default, and those of peft's guides.
FULL, LORA, SCRATCH, IA3, PROMPT = 5e-5, 2e-4, 1e-3, 3e-3, 3e-2

_CLASSIFIES: dict[str, Any] = {"metric": "accuracy"}
_NEW_HEAD: dict[str, Any] = {"metric": "accuracy", "has_new_head": True}

FITTED = {
    "intents": Job("MiniLM, intents, full", encoders.intents, 100, 16, FULL, (8e-4, 0.1), **_NEW_HEAD),
    "intents_lora": Job(
        "MiniLM, intents, LoRA", partial(encoders.intents, lora=True), 120, 16, LORA, (3.2e-3, 0.2), **_NEW_HEAD
    ),
    "many_epochs": Job(
        "MiniLM, 20 epochs of 50 intents, LoRA",
        partial(encoders.intents, lora=True, classes=10, examples=50),
        125,
        8,
        LORA,
        (8e-4, 0.1),
        **_NEW_HEAD,
    ),
    "batch_of_one": Job(
        "A trained reranker, batches of 1, full", encoders.same_intent, 100, 1, FULL, (1e-4, 0.0064), **_CLASSIFIES
    ),
    "capitals": Job("BERT-tiny, tagging, full", encoders.capitals, 200, 16, FULL, (1.6e-3, 0.05), **_NEW_HEAD),
    "regression": Job("MiniLM, regression, full", encoders.lengths, 120, 16, FULL, (8e-4, 0.025), has_new_head=True),
    "masked_questions": Job("DistilBERT, masked words, full", encoders.masked_questions, 40, 8, FULL, (2e-4, 0.0256)),
    "descriptions": Job("pythia-14m, E2E, full", language_models.descriptions, 80, 8, FULL, (4e-4, 0.0512)),
    "prompt": Job(
        "pythia-14m, E2E, prompt tuning",
        partial(language_models.descriptions, adapter="prompt"),
        80,
        4,
        PROMPT,
        (0.8192, 3.2768),
    ),
    "few_examples": Job(
        "pythia-14m, 15 epochs of 24 texts, LoRA",
        partial(language_models.descriptions, adapter="lora", examples=24),
        90,
        4,
        LORA,
        (4e-4, 0.0128),
    ),
    "talks": Job("distilgpt2, talks, full", language_models.talks, 40, 2, FULL, (4e-4, 0.0256)),
    "constant": Job(
        "Llama from scratch, constant schedule",
        language_models.characters,
        600,
        8,
        SCRATCH,
        (3.2e-3, 0.2),
        arguments={"lr_scheduler_type": "constant"},
    ),
    "long_run": Job("Llama from scratch, 3,000 steps", language_models.characters, 3000, 4, SCRATCH, (6.4e-3, 0.1)),
    "translator": Job(
        "Translation from scratch, weight decay",
        language_models.new_translator,
        700,
        32,
        SCRATCH,
        (6.4e-3, 0.2),
        metric="BLEU",
        arguments={"weight_decay": 0.1},
        sgd_arguments={"weight_decay": 1e-4},
    ),
    "resnet": Job(
        "ResNet-8 from scratch, 20 epochs",
        images.new_resnet,
        1250,
        64,
        SCRATCH,
        (0.0256, 0.2),
        arguments={"weight_decay": 0.05, "max_grad_norm": 0},
        sgd_arguments={"weight_decay": 5e-4},
        **_CLASSIFIES,
    ),
    "contrastive": Job(
        "MiniLM, in-batch negatives, full", matching.similar_questions, 70, 16, FULL, (8e-4, 0.0512), metric="MRR"
    ),
    "distillation": Job("A reranker, distillation, full", matching.distilled_reranker, 80, 8, FULL, (1.6e-3, 0.0256)),
    "dpo": Job("pythia-14m, DPO, LoRA", matching.preferences, 60, 2, LORA, (8e-4, 0.0064), **_CLASSIFIES),
    "ratings": Job("A trained sentiment model, LoRA", encoders.ratings, 40, 8, LORA, (8e-4, 0.025), **_CLASSIFIES),
    "dinov2": Job("dinov2-small, CIFAR-10, LoRA", images.dinov2, 60, 8, LORA, (4e-4, 0.0128), **_NEW_HEAD),
    "relevance": Job("A trained reranker, LoRA", encoders.relevance, 50, 4, LORA, (1.6e-3, 0.025), **_CLASSIFIES),
}

UNSEEN = {
    "slots": Job("MiniLM, tagging, LoRA", encoders.slots, 70, 8, LORA, (3.2e-3, 0.2), **_NEW_HEAD),
    "cuisines": Job("BERT-tiny, classes, LoRA", encoders.cuisines, 120, 16, LORA, (6.4e-3, 0.2), **_NEW_HEAD),
    "cuisines_full": Job(
        "BERT-tiny, classes, full, batches of 4",
        partial(encoders.cuisines, lora=False),
        150,
        4,
        FULL,
        (8e-4, 0.025),
        **_NEW_HEAD,
    ),
    "halves": Job("BERT-tiny, contrastive, LoRA", matching.halves, 80, 32, LORA, (6.4e-3, 0.1), metric="MRR"),
    "masked_descriptions": Job(
        "BERT-tiny, masked words, full", encoders.masked_descriptions, 100, 8, FULL, (1.6e-3, 0.1)
    ),
    "ia3": Job(
        "pythia-14m, E2E, IA3", partial(language_models.descriptions, adapter="ia3"), 100, 4, IA3, (0.0256, 0.4)
    ),
    "chats": Job("SmolLM2, SFTTrainer, LoRA", language_models.chats, 40, 1, LORA, (1.6e-3, 0.1)),
    "large_batch": Job(
        "GPT-NeoX from scratch, batches of 256, bf16",
        partial(language_models.characters, kind="gpt_neox", language="de", dtype=torch.bfloat16),
        60,
        256,
        SCRATCH,
        (0.0256, 0.4),
        arguments={"weight_decay": 0.1},
        sgd_arguments={"weight_decay": 1e-4},
    ),
    "t5": Job("t5-small, translation, LoRA", language_models.t5_translator, 40, 4, LORA, (1.6e-3, 0.1), metric="BLEU"),
    "resnet18": Job("ResNet-18, CIFAR-10, full", images.resnet18, 50, 16, FULL, (4e-4, 0.05), **_NEW_HEAD),
    "retrieval": Job(
        "BERT-tiny, in-batch negatives, full",
        matching.facts_and_descriptions,
        80,
        32,
        FULL,
        (8e-4, 0.025),
        metric="MRR",
    ),
}
JOBS = FITTED | UNSEEN
