# A 3+3-layer Transformer on a third of IWSLT'14, for up to 20 minutes on one core.
task: translation
do_train: true
do_eval: true
max_eval_samples: 1000
dataset_name: bbaaaa/iwslt14-de-en-preprocess
source_lang: de
target_lang: en

config_overrides:
  d_model: 128
  encoder_layers: 3
  decoder_layers: 3
  encoder_ffn_dim: 512
  decoder_ffn_dim: 512
  encoder_attention_heads: 4
  decoder_attention_heads: 4
  dropout: 0.1
bpe_merges: 4000
num_beams: 5
bleu_tokenize: none
bleu_lowercase: true
per_device_eval_batch_size: 64

total_batch_tokens: 2048
label_smoothing_factor: 0.1
lr_scheduler_type: linear
warmup_steps: 400
max_grad_norm: 1.0
logging_steps: 200
save_steps: 1000
save_total_limit: 1

max_steps: 4300
optimizers:
  adamw: {learning_rate: 0.0024, weight_decay: 0.1, adam_beta2: 0.98}
  sgdhess: {learning_rate: auto, weight_decay: 1e-4}
  soaphess: {learning_rate: auto, weight_decay: 0.1}
