"""`hf-sgdhess doctor`."""

from hf_sgdhess.cli.command import Command


def _run(command: Command, argv: list[str]) -> int:
    from hf_sgdhess.doctor.report import DoctorArguments, run_doctor
    from hf_sgdhess.utils.flags import Flags

    return 0 if run_doctor(DoctorArguments(**command.parse(Flags([DoctorArguments]), argv))) else 1


COMMAND = Command(
    "doctor", "Check the optimizers on these devices and ranks, offline, in about a minute.", _run, "[--use_cpu]"
)
