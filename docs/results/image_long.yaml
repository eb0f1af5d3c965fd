# ResNet-20 on CIFAR-10, for up to half an hour on one core with native bf16.
task: image
do_train: true
do_eval: true
dataset_name: uoft-cs/cifar10
train_val_split: 0.04

config_overrides: {depth: 20}
image_mean: [0.4914, 0.4822, 0.4465]
image_std: [0.2470, 0.2435, 0.2616]
per_device_eval_batch_size: 250

bf16: true
channels_last: true
total_batch_size: 128
lr_scheduler_type: linear
warmup_steps: 0.05
max_grad_norm: 0
decay_all_parameters: true
logging_steps: 200
save_steps: 1000
save_total_limit: 1

max_steps: 3400
optimizers:
  nesterov: {learning_rate: 0.2, weight_decay: 5e-4}
  sgdhess: {learning_rate: auto, weight_decay: 5e-4}
  soaphess: {learning_rate: auto, weight_decay: 0.05}
