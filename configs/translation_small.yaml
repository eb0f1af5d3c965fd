# German to English on a laptop: a 2+2-layer Transformer of width 96. All values are ours.
task: translation
output_dir: runs/translation_small
do_train: true
do_eval: true

dataset_name: bentrevett/multi30k
expected_rows: {train: 29000, validation: 1014, test: 1000}
source_lang: de
target_lang: en

model_type: marian
config_overrides:
  d_model: 96
  encoder_layers: 2
  decoder_layers: 2
  encoder_ffn_dim: 256
  decoder_ffn_dim: 256
  encoder_attention_heads: 4
  decoder_attention_heads: 4
  activation_function: relu
  scale_embedding: true
  dropout: 0.0
  max_position_embeddings: 512
bpe_merges: 4000

total_batch_tokens: 1024
num_train_epochs: 6
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 1.0
optim: sgdhess
learning_rate: 0.3
momentum: 0.9

num_beams: 4
per_device_eval_batch_size: 64
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
logging_steps: 100

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  sgd: {learning_rate: 0.3, momentum: 0.9}
  nesterov: {learning_rate: 0.3}
  adamw: {learning_rate: 0.003}
  adahessian: {learning_rate: 0.1}
  sgdhess_normalized: {learning_rate: 0.3, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 7.5, correction: 0.1}
  adamhess: {learning_rate: 0.003}
  # Not tuned here: scaled down from the smaller model of benchmarks/comparisons/multi30k_scratch.yaml.
  soaphess: {learning_rate: 0.004, weight_decay: 0.2}
  soap: {learning_rate: 0.004, weight_decay: 0.2}
  muon: {learning_rate: 0.004, weight_decay: 0.2}
