# translation_lora, for longer and with greedy decoding. The learning rates are where each search starts.
task: translation
model_name_or_path: google-t5/t5-small
lora_r: 8
dataset_name: bentrevett/multi30k
source_lang: en
target_lang: de
max_eval_samples: 300

num_beams: 1
generation_max_length: 64
per_device_eval_batch_size: 100

max_tokens: 256
max_steps: 250
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 1.0

optimizers:
  adamw: {learning_rate: 0.002}
  soaphess: {learning_rate: 0.002}
  muon: {learning_rate: 0.002}
