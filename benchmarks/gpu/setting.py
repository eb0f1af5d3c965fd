"""The machine on which the items run. Importing this needs no torch, so that the bundle's packages can come first."""

import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
BUNDLE = ROOT / "gpu-bundle"


@dataclass
class Setting:
    """`folder` is for whatever an item writes, and goes with it."""

    device: str
    tiny: bool
    folder: tempfile.TemporaryDirectory[str] = field(default_factory=tempfile.TemporaryDirectory)

    @classmethod
    def here(cls, tiny: bool) -> "Setting":
        import torch

        if not (has_gpu := torch.cuda.is_available()) and not tiny:
            raise RuntimeError("There is no CUDA GPU. To rehearse on a CPU, add --tiny.")
        torch.manual_seed(0)
        torch.zeros(1, device=(device := "cuda" if has_gpu else "cpu"))
        return cls(device, tiny)

    def described(self) -> dict[str, Any]:
        import torch

        commit = subprocess.run("git describe --always --dirty", shell=True, cwd=ROOT, capture_output=True, text=True)
        noted = (BUNDLE / "commit").read_text() if (BUNDLE / "commit").exists() else "unknown"
        backends: Any = torch.backends
        return {
            "device": torch.cuda.get_device_name() if self.device == "cuda" else "cpu",
            "tiny": self.tiny,
            "commit": (commit.stdout or noted).strip(),
            "versions": {name: metadata.version(name) for name in ("torch", "transformers", "accelerate")},
            "tf32": {"matmul": backends.cuda.matmul.fp32_precision, "conv": backends.cudnn.conv.fp32_precision},
        }

    def arguments(self, **given: Any) -> dict[str, Any]:
        """Return training arguments for a run that prints and saves nothing."""
        quiet = {"disable_tqdm": True, "save_strategy": "no", "logging_strategy": "no", "report_to": "none"}
        return {"output_dir": self.folder.name, "use_cpu": self.device == "cpu", **quiet, **given}

    def now(self) -> float:
        """The time at which the device has finished its work."""
        import torch

        if self.device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()
