# One GPU: the first, or that of --gpu_ids.
# Cards older than Ampere have no bf16: give the launcher --mixed_precision fp16.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
gpu_ids: "0"
mixed_precision: bf16
num_machines: 1
num_processes: 1
use_cpu: false
