# IWSLT 2017 German to English, scored with cased sacreBLEU. The paper has no such run: data and scoring are ours.
# The other values are those of the paper's IWSLT'14 run unless marked "ours".
task: translation
output_dir: runs/iwslt2017_de_en
do_train: true
do_eval: true

dataset_name: IWSLT/iwslt2017
dataset_config_name: iwslt2017-de-en
expected_rows: {train: 206112, validation: 888, test: 8079}
source_lang: de
target_lang: en

model_type: marian
config_overrides:
  d_model: 512
  encoder_layers: 6
  decoder_layers: 6
  encoder_ffn_dim: 1024
  decoder_ffn_dim: 1024
  encoder_attention_heads: 4
  decoder_attention_heads: 4
  activation_function: relu
  scale_embedding: true
  share_encoder_decoder_embeddings: false  # only the decoder's input and output are tied
  dropout: 0.3
bpe_merges: 10000

total_batch_tokens: 4096
max_steps: 60000  # ours: about 55 epochs of IWSLT'14
lr_scheduler_type: inverse_sqrt
warmup_steps: 8000
label_smoothing_factor: 0.1
weight_decay: 1e-4
decay_all_parameters: true
optim: sgdhess
learning_rate: auto  # ours: the paper does not print it. For this model "auto" chooses at most 0.125
momentum: 0.9
max_grad_norm: 1.0  # ours

num_beams: 5

# Ours.
per_device_eval_batch_size: 64
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
logging_steps: 100

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  adamw: {learning_rate: 5e-4, adam_beta2: 0.98, warmup_steps: 4000, max_grad_norm: 0}
  # Ours, and untuned: the paper prints no settings for these.
  sgd: {learning_rate: 0.125, momentum: 0.9}
  adahessian: {learning_rate: 0.03, adam_beta2: 0.98, warmup_steps: 4000}
  nesterov: {learning_rate: 0.125}
  adamhess: {learning_rate: 5e-4, adam_beta2: 0.98, warmup_steps: 4000, max_grad_norm: 0}
  sgdhess_normalized: {learning_rate: 0.3, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 3, correction: 0.1}
  soap: {learning_rate: 0.001, weight_decay: 0.1, warmup_steps: 4000}
  # Twice AdamW's learning rate, as was best for a model of 3+3 layers. Untuned at this size.
  soaphess: {learning_rate: 0.001, weight_decay: 0.1, warmup_steps: 4000}
  muon: {learning_rate: 0.001, weight_decay: 0.1, adam_beta2: 0.98, warmup_steps: 4000}
