# DDP on several machines that share output_dir. Start the launcher on each, with its own --machine_rank and the
# first machine's --main_process_ip. Accelerate cannot count the GPUs of several machines, so give their sum as
# --num_processes. A run's opening lines say if some are idle.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
machine_rank: 0
main_process_ip: 127.0.0.1
main_process_port: 29500
mixed_precision: bf16
num_machines: 2
num_processes: 16
rdzv_backend: static
same_network: true
use_cpu: false
