# cifar10_resnet20, made smaller. The learning rates are where each search starts.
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
decay_all_parameters: true

# Each family has the weight decay that was best for its baseline, Nesterov or AdamW.
optimizers:
  sgd: {learning_rate: 0.1, weight_decay: 1e-4}
  nesterov: {learning_rate: 0.2, weight_decay: 1e-4}
  sgdhess: {learning_rate: 0.2, weight_decay: 1e-4}
  sgdhess_normalized: {learning_rate: 0.2, weight_decay: 1e-4, correction: 0.1, hvp: extrapolate}
  sgdhess_adaptive: {learning_rate: 4, weight_decay: 1e-4, correction: 0.1, hvp: extrapolate}
  adamw: {learning_rate: 0.008, weight_decay: 0.05}
  nadam: {learning_rate: 0.008, weight_decay: 0.05}
  adamhess: {learning_rate: 0.008, weight_decay: 0.05, hvp: extrapolate}
  soaphess: {learning_rate: 0.016, weight_decay: 0.05}
  muon: {learning_rate: 0.016, weight_decay: 0.05}
