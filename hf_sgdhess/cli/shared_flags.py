"""The flags that several commands show in their short help, with their meanings."""

MODEL = {"--model_name_or_path DIR": "A model's or an adapter's folder, or a hub id"}

INFERENCE = {
    "--per_device_eval_batch_size N": "By default as in training",
    "--use_cpu": "Run on the CPU even if there is a GPU",
}

DATA = {
    "--dataset_name NAME": "A folder, an archive or a hub id",
    "--dataset_config_name NAME": "Its configuration, such as de-en",
    "--train_file, --validation_file, --test_file PATH": "One split",
    "--train_val_split X": "Without a validation split, the share or number held out (0.05)",
    "--max_train_samples, --max_eval_samples N": "Use at most so many",
    "--ignore_files NAME...": "Files in the data's folder not to read",
    "--streaming": "Read hub or parquet training data as it is needed",
}

TEXT = {
    "--source_lang, --target_lang CODE": "Such as de, deu or deu_Latn",
    "--encoding NAME": "The code page of files that are not Unicode, such as cp1252",
}

LORA = {
    "--lora_r N": "Train an adapter of this rank, and not the whole model",
    "--lora_alpha, --lora_dropout X": "By default 32 and 0.05",
    "--lora_target_modules NAME...": "By default all linear layers but the head",
}

LENGTH = {
    "--num_train_epochs, --max_steps N": "How long to train",
    "--total_batch_size N": "Examples in a step, on any number of devices",
    "--per_device_train_batch_size N": "Or: examples in each micro-batch of each device",
    "--gradient_accumulation_steps N": "Micro-batches in a step",
    "--lr_scheduler_type NAME": "linear, cosine, constant, ...",
    "--warmup_steps X": "Steps, or below 1 a share of the run",
    "--bf16, --fp16": "Mixed precision",
}
