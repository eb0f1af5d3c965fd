# The comparison on CIFAR-10: cifar10_resnet20, made smaller. The rates are where each search starts.
task: image
dataset_name: uoft-cs/cifar10
train_val_split: 2000

config_overrides: {depth: 8}
image_mean: [0.4914, 0.4822, 0.4465]
image_std: [0.2470, 0.2435, 0.2616]
per_device_eval_batch_size: 100

bf16: true
per_device_train_batch_size: 32
max_steps: 1200
lr_scheduler_type: linear
warmup_steps: 0.1
max_grad_norm: 0
weight_decay: 5e-4
decay_all_parameters: true

optimizers:
  sgd: {learning_rate: 0.04}
  nesterov: {learning_rate: 0.04}
  adam: {learning_rate: 0.003}
  adamw: {learning_rate: 0.005, weight_decay: 0.05}
  nadam: {learning_rate: 0.005, weight_decay: 0.05}
  adahessian: {learning_rate: 0.12, weight_decay: 0.0033333}
  sgdhess: {learning_rate: 0.04}
  sgdhess_normalized: {learning_rate: 0.1, correction: 0.1, hvp: extrapolate}
  sgdhess_adaptive: {learning_rate: 1, correction: 0.1, hvp: extrapolate}
  adamhess: {learning_rate: 0.005, weight_decay: 0.05, hvp: extrapolate}
  soaphess: {learning_rate: 0.03, weight_decay: 0.05, max_side: 1024, rank: 0, hvp: extrapolate}
  soap: {learning_rate: 0.015, weight_decay: 0.05}
  muon: {learning_rate: 0.015, weight_decay: 0.05}
