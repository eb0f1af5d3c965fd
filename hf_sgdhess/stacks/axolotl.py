"""The plugin for axolotl. docs/stacks.md has the lines for its configuration."""

from typing import Any

from axolotl.integrations.base import BasePlugin
from pydantic import BaseModel

from hf_sgdhess.stacks.adoption import adopt


class Arguments(BaseModel):
    """axolotl checks its own `optimizer` against a closed list."""

    sgdhess_optim: str = "soaphess"


class Plugin(BasePlugin):
    def get_input_args(self) -> str:
        return f"{__name__}.Arguments"

    def post_trainer_create(self, cfg: Any, trainer: Any) -> None:
        adopt(trainer, cfg.sgdhess_optim or Arguments().sgdhess_optim)
