# For `hf-sgdhess trl sft --config examples/trl_sft.yaml`. Only `optim` is not trl's own, and no learning rate is set.
optim: soaphess
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: trl-lib/Capybara
use_peft: true
lora_target_modules: all-linear
max_steps: 100
warmup_steps: 0.1
per_device_train_batch_size: 4
output_dir: runs/trl_sft
