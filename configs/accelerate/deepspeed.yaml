# DeepSpeed's ZeRO on one machine, for soaphess. Give the launcher --zero_stage and --num_processes for other values.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  zero_stage: 2
  gradient_accumulation_steps: auto
  gradient_clipping: auto
  offload_optimizer_device: none
  offload_param_device: none
  zero3_init_flag: false
  zero3_save_16bit_model: true
mixed_precision: bf16
num_machines: 1
num_processes: 2
use_cpu: false
