# ResNet-18 on ImageNet. Values are the paper's unless marked "ours".
# The data set is gated: accept its terms on the hub, then run `hf auth login`.
task: image
output_dir: runs/imagenet_resnet18
do_train: true
do_eval: true

dataset_name: ILSVRC/imagenet-1k
expected_rows: {train: 1281167, validation: 50000}

model_type: resnet
config_overrides:
  layer_type: basic
  depths: [2, 2, 2, 2]
  hidden_sizes: [64, 128, 256, 512]
image_size: 224
augmentation: resized_crop_flip
image_mean: [0.485, 0.456, 0.406]
image_std: [0.229, 0.224, 0.225]

total_batch_size: 256
num_train_epochs: 90
lr_scheduler_type: reduce_lr_on_plateau
lr_scheduler_kwargs: {mode: max, factor: 0.5, patience: 2}  # halves at the third epoch without progress
metric_for_best_model: accuracy  # ours: the paper does not say what counts as progress
eval_strategy: epoch
weight_decay: 1e-4
decay_all_parameters: true
max_grad_norm: 0
optim: sgdhess
learning_rate: 0.1
momentum: 0.9

# Ours.
per_device_eval_batch_size: 128
dataloader_num_workers: 8
save_strategy: epoch
save_total_limit: 2
logging_steps: 100

# --optim NAME takes these in place of the learning rate and options above.
optimizers:
  sgd: {learning_rate: 0.1, momentum: 0.9}
  # Ours, and untuned. The paper prints no settings for AdaHessian here, so these follow its CIFAR-10 ones.
  adahessian: {learning_rate: 0.15, weight_decay: 0.00066667}
  nesterov: {learning_rate: 0.1}
  adam: {learning_rate: 0.001}
  adamw: {learning_rate: 0.001, weight_decay: 0.1}
  adamhess: {learning_rate: 0.001, weight_decay: 0.1}
  sgdhess_normalized: {learning_rate: 0.3, correction: 0.1}
  sgdhess_adaptive: {learning_rate: 3, correction: 0.1}
  # Untuned.
  soaphess: {learning_rate: 0.002, weight_decay: 0.1}
  soap: {learning_rate: 0.002, weight_decay: 0.1}
  muon: {learning_rate: 0.002, weight_decay: 0.1}
