# DeepSpeed's ZeRO on all GPUs of one machine, for soaphess. The launcher takes --zero_stage and --num_processes.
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
num_processes: auto  # torchrun's word for one on each GPU or, without GPUs, on each core
use_cpu: false
