# DDP on all GPUs of one machine. Give the launcher --num_processes for fewer.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
mixed_precision: bf16
num_machines: 1
num_processes: auto  # torchrun's word for one on each GPU or, without GPUs, on each core
use_cpu: false
