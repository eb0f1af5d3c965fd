# Adapts t5-small to English to German image captions with LoRA, in a few minutes on a CPU. All values are ours.
task: translation
output_dir: runs/translation_lora
do_train: true
do_eval: true

model_name_or_path: google-t5/t5-small
lora_r: 8
dataset_name: bentrevett/multi30k
expected_rows: {train: 29000, validation: 1014, test: 1000}
source_lang: en
target_lang: de

total_batch_tokens: 384
max_steps: 100
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 1.0
optim: soaphess
learning_rate: auto

num_beams: 4
per_device_eval_batch_size: 64
save_steps: 50
save_total_limit: 1
logging_steps: 20

# --optim NAME takes these in place of the learning rate above. The first two were searched on validation data.
optimizers:
  adamw: {learning_rate: 0.003}
  muon: {learning_rate: 0.003}
  sgdhess: {hvp: extrapolate}
  # Untuned.
  sgdhess_normalized: {learning_rate: 0.002, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 0.002, correction: 0.1}
