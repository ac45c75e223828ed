"""What the commands do. Each name loads the large libraries when it is first used."""

from typing import TYPE_CHECKING

from qkm_runtime.cli.console import loading
from qkm_runtime.utils.imports import lazy_names

if TYPE_CHECKING:
    from qkm_runtime.cli.cancelling import cancel
    from qkm_runtime.cli.checking import checkup
    from qkm_runtime.cli.demo import hw_demo
    from qkm_runtime.cli.drawing import circuit
    from qkm_runtime.cli.fitting import fit, resume, show_plan
    from qkm_runtime.cli.listing import backends
    from qkm_runtime.cli.predicting import predict
    from qkm_runtime.cli.studying import paper, report, study
else:
    __getattr__ = lazy_names(__name__, around=loading)
