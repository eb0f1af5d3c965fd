# ResNet-32 on CIFAR-10. Values are the paper's unless marked "ours".
task: image
output_dir: runs/cifar10_resnet32
do_train: true
do_eval: true

dataset_name: uoft-cs/cifar10
dataset_config_name: plain_text
expected_rows: {train: 50000, test: 10000}
train_val_split: 0.04  # ours: the paper holds nothing out

model_type: cifar_resnet
config_overrides: {depth: 32}
image_size: 32
augmentation: pad_crop_flip
image_mean: [0.4914, 0.4822, 0.4465]  # ours: the training set's statistics
image_std: [0.2470, 0.2435, 0.2616]

total_batch_size: 256
num_train_epochs: 160
lr_scheduler_type: constant
lr_milestones: [0.5, 0.75]  # epochs 80 and 120
weight_decay: 5e-4
decay_all_parameters: true
max_grad_norm: 0
optim: sgdhess
learning_rate: 0.1  # inferred: the paper does not print it. It is in the paper's grid, and is its SGD's
momentum: 0.9

# Ours.
per_device_eval_batch_size: 256
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
logging_steps: 50

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  sgd: {learning_rate: 0.1, momentum: 0.9}
  adam: {learning_rate: 0.001}
  adamw: {learning_rate: 0.01, weight_decay: 0.05}  # the decay is 5e-4 / learning_rate
  adahessian: {learning_rate: 0.15, weight_decay: 0.0033333}
  # Ours.
  adamhess: {learning_rate: 0.01, weight_decay: 0.05}
  sgdhess_normalized: {learning_rate: 0.4, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 6, correction: 0.1}
  soap: {learning_rate: 0.01, weight_decay: 0.05}
  # Ours: the best of three for ResNet-20, in 600 steps on a linear schedule. Untuned at this length.
  nesterov: {learning_rate: 0.2, warmup_steps: 0.05}
  soaphess: {learning_rate: 0.0375, weight_decay: 0.05, warmup_steps: 0.05}
  muon: {learning_rate: 0.0375, weight_decay: 0.05, warmup_steps: 0.05}
