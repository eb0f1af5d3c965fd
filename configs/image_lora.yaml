# Adapts dinov2-small to CIFAR-10 with LoRA and a new head, in a few minutes on a CPU. All values are ours.
task: image
output_dir: runs/image_lora
do_train: true
do_eval: true

model_name_or_path: facebook/dinov2-small
lora_r: 8
dataset_name: uoft-cs/cifar10
dataset_config_name: plain_text
expected_rows: {train: 50000, test: 10000}
train_val_split: 500
image_size: 84  # 36 patches, where the model's own 224 has 256
augmentation: none  # the run sees no image twice

total_batch_size: 16
max_steps: 100
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 1.0
optim: soaphess
learning_rate: auto

per_device_eval_batch_size: 50
save_steps: 50
save_total_limit: 1
logging_steps: 20

# --optim NAME takes these in place of the learning rate above. The first two were searched on validation data.
optimizers:
  adamw: {learning_rate: 0.0003}
  muon: {learning_rate: 0.0003}
  sgdhess: {hvp: extrapolate}
  # Untuned.
  sgdhess_normalized: {learning_rate: 0.002, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 0.002, correction: 0.1}
