# translation_small, made smaller. The learning rates are where each search starts.
task: translation
dataset_name: bentrevett/multi30k
source_lang: de
target_lang: en
max_eval_samples: 300

config_overrides:
  d_model: 64
  encoder_layers: 2
  decoder_layers: 2
  encoder_ffn_dim: 128
  decoder_ffn_dim: 128
  encoder_attention_heads: 4
  decoder_attention_heads: 4
  activation_function: relu
  scale_embedding: true
  dropout: 0.0
bpe_merges: 2000
num_beams: 1
generation_max_length: 40
per_device_eval_batch_size: 100

max_tokens: 512
max_steps: 1200
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 1.0

# Each family has the weight decay that was best for its baseline, Nesterov or AdamW.
optimizers:
  nesterov: {learning_rate: 0.2, weight_decay: 3e-4}
  sgdhess: {learning_rate: 0.2, weight_decay: 3e-4}
  adamw: {learning_rate: 0.005, weight_decay: 0.3}
  soaphess: {learning_rate: 0.005, weight_decay: 0.3}
  muon: {learning_rate: 0.005, weight_decay: 0.3}
