# Fine-tunes a pretrained German to English model on IWSLT 2017. All values are ours, and untuned.
task: translation
output_dir: runs/translation_finetune
do_train: true
do_eval: true

model_name_or_path: Helsinki-NLP/opus-mt-de-en
dataset_name: IWSLT/iwslt2017
dataset_config_name: iwslt2017-de-en
expected_rows: {train: 206112, validation: 888, test: 8079}
source_lang: de
target_lang: en

total_batch_tokens: 4096
num_train_epochs: 2
lr_scheduler_type: linear
warmup_steps: 0.05
label_smoothing_factor: 0.1
max_grad_norm: 1.0
optim: sgdhess
learning_rate: auto
momentum: 0.9

num_beams: 4
per_device_eval_batch_size: 32
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
logging_steps: 50

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  sgd: {learning_rate: 0.003, momentum: 0.9}
  nesterov: {learning_rate: 0.003}
  adahessian: {learning_rate: 0.001}
  adamw: {learning_rate: 2e-5}
  sgdhess_normalized: {learning_rate: 0.02, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 0.1, correction: 0.1}
  soap: {learning_rate: 2e-5}
  # AdamW's, since muon scales its steps to that size.
  muon: {learning_rate: 2e-5}
