# Fine-tunes a pretrained ViT on CIFAR-10. All values are ours, and untuned.
task: image
output_dir: runs/image_finetune
do_train: true
do_eval: true

model_name_or_path: google/vit-base-patch16-224-in21k
dataset_name: uoft-cs/cifar10
dataset_config_name: plain_text
expected_rows: {train: 50000, test: 10000}
train_val_split: 0.04
augmentation: resized_crop_flip

total_batch_size: 32
num_train_epochs: 3
lr_scheduler_type: cosine
warmup_steps: 0.05
max_grad_norm: 1.0
optim: sgdhess
learning_rate: auto
momentum: 0.9

per_device_eval_batch_size: 64
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
logging_steps: 50

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  sgd: {learning_rate: 0.01, momentum: 0.9}
  nesterov: {learning_rate: 0.01}
  adahessian: {learning_rate: 0.001}
  adamw: {learning_rate: 5e-5, weight_decay: 0.01}
  adamhess: {weight_decay: 0.01}
  sgdhess_normalized: {learning_rate: 0.02, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 0.1, correction: 0.1}
  soap: {learning_rate: 5e-5, weight_decay: 0.01}
  soaphess: {weight_decay: 0.01}
  # AdamW's, since muon scales its steps to that size.
  muon: {learning_rate: 5e-5, weight_decay: 0.01}
