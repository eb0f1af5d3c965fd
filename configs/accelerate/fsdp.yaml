# FSDP2 on all GPUs of one machine, for any hvp but "exact". Give the launcher --num_processes for fewer.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_cpu_ram_efficient_loading: false
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT
mixed_precision: bf16
num_machines: 1
num_processes: auto  # torchrun's word for one on each GPU or, without GPUs, on each core
use_cpu: false
